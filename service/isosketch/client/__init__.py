"""The Python client of the service, for blocking code and for asyncio.

It loads numba and SciPy only to project in this process (``local.py``) or to read sparse rows.
"""

from isosketch.client.clients import AsyncClient, Client
from isosketch.models.resources import Info, Limits, Name, NameVersion, Projection, Status, StoredCertificate

__all__ = [
    "AsyncClient",
    "Client",
    "Info",
    "Limits",
    "Name",
    "NameVersion",
    "Projection",
    "Status",
    "StoredCertificate",
]
