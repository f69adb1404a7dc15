"""The service's Python client, blocking and asynchronous."""

from isosketch.client.drivers import AsyncClient, Client
from isosketch.models.resources import Info, Limits, Name, NameVersion, Projection

__all__ = ["AsyncClient", "Client", "Info", "Limits", "Name", "NameVersion", "Projection"]
