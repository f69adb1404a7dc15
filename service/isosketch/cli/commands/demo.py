"""``isosketch demo``."""

import typer

app = typer.Typer()


@app.command()
def demo() -> None:
    """Try isosketch on real embeddings, in a temporary service.

    Two clients project the embeddings. The demo compares their bytes and certifies them.
    It uses a temporary folder and a free port, and ignores the ISOSKETCH_* variables.
    """
    from isosketch.cli import demonstration

    demonstration.run()
