"""Random projection with the same bytes everywhere, and certificates of distortion."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from isosketch.analysis.estimators import estimate_l1
    from isosketch.certificates.verification import verify_certificate
    from isosketch.client import AsyncClient, Client
    from isosketch.formats.files import read_vectors
    from isosketch.sketch.projector import Projector
    from isosketch.sketch.spec import Spec

__version__ = "1.0.0"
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


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name]), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
