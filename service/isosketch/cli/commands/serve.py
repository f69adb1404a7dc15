"""``isosketch serve``."""

import os
from typing import Annotated

import typer

from isosketch.cli.options import grouped, option
from isosketch.cli.storage import StorageFlags

app = typer.Typer()


@app.command()
@grouped
def serve(
    *,
    host: Annotated[str | None, option("The address to listen on.", show_default="127.0.0.1")] = None,
    port: Annotated[int | None, option("The port. 0 picks a free one.", show_default="8000")] = None,
    storage: StorageFlags,
    workers: Annotated[int | None, option("The number of worker processes.", show_default="1")] = None,
    no_auth: Annotated[bool, option("Listen beyond loopback even without API keys.", "--no-auth")] = False,
) -> None:
    """Run the HTTP service. Each option and each limit can also be set by an ISOSKETCH_* variable."""
    # These must be set before NumPy loads. Otherwise each worker starts BLAS threads that it never uses.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(variable, "1")

    from isosketch.api import server
    from isosketch.api.settings import Settings

    server.serve(storage.settings(Settings, host=host, port=port, workers=workers, no_auth=no_auth or None))
