"""Random projection with the same bytes everywhere, and certificates of distortion."""

import importlib
import importlib.util
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from isosketch.analysis.estimators import estimate_l1
    from isosketch.certificates.verification import verify_certificate
    from isosketch.client import AsyncClient, Client
    from isosketch.formats.files import read_vectors
    from isosketch.sketch.projector import Projector
    from isosketch.sketch.spec import Spec

__version__ = "1.1.0"
__all__ = ["AsyncClient", "Client", "Projector", "Spec", "estimate_l1", "read_vectors", "verify_certificate"]

# Loaded on first use: the command starts at once, and a projector alone needs no HTTP library.
_HOMES = {
    "AsyncClient": "isosketch.client",
    "Client": "isosketch.client",
    "Projector": "isosketch.sketch.projector",
    "Spec": "isosketch.sketch.spec",
    "estimate_l1": "isosketch.analysis.estimators",
    "read_vectors": "isosketch.formats.files",
    "verify_certificate": "isosketch.certificates.verification",
}


class _LeftOut:
    """The last import finder. It explains why a module is missing from the distribution isosketch-client."""

    def find_spec(self, name: str, path: object, target: object = None) -> None:
        if name.startswith("isosketch."):
            # Python would replace a ModuleNotFoundError's message in `from isosketch import sklearn`.
            raise ImportError(
                f"{name} is not in isosketch-client, which only calls the service and checks signatures. "
                "Install the full isosketch package in its place: run `pip uninstall isosketch-client`, "
                "and then `pip install .` in a clone of the repository",
                name=name,
            )


if importlib.util.find_spec("isosketch.sketch") is None:
    __all__ = ["AsyncClient", "Client", "verify_certificate"]
    sys.meta_path.append(_LeftOut())


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name]), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
