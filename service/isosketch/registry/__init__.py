"""What the service stores in Redis: projections, names, matrices, certificates and keys."""

from isosketch.registry.connection.embedded import embedded_server
from isosketch.registry.identifiers import DEFAULT_TEAM, is_id
from isosketch.registry.records import ApiKey, Name, NameVersion, Projection, Role
from isosketch.registry.settings import StorageSettings
from isosketch.registry.signing_keys import SigningKeys
from isosketch.registry.stores import Registry, open_registry
from isosketch.registry.transactions import Page

__all__ = [
    "DEFAULT_TEAM",
    "ApiKey",
    "Name",
    "NameVersion",
    "Page",
    "Projection",
    "Registry",
    "Role",
    "SigningKeys",
    "StorageSettings",
    "embedded_server",
    "is_id",
    "open_registry",
]
