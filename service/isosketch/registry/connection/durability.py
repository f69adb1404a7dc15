"""Finds the settings, of Redis and of the service, that could lose or block an acknowledged write."""

import asyncio
import logging
from typing import Any

from redis import exceptions
from redis.asyncio import Redis

from isosketch.registry.connection.backend import Backend
from isosketch.registry.connection.failures import ERRORS, reason_for
from isosketch.registry.connection.topology import Node, connect_to

logger = logging.getLogger(__name__)

_SETTING = "ISOSKETCH_REDIS_MIN_REPLICAS"


async def durability_warnings(backend: Backend) -> list[str]:
    """Describe each unsafe setting, and how to correct it."""
    primary = await backend.run(lambda: _read_settings(backend.client))
    if "role" not in primary:
        return ["Redis does not allow INFO, so its eviction and persistence settings could not be checked"]
    if "appendfsync" not in primary:
        logger.info("Redis does not allow CONFIG GET; check for yourself that it has appendfsync always")

    warnings = [f"Redis {problem}" for problem in _storage_problems(primary)]
    if primary.get("cluster_enabled") and backend.url.topology != "cluster":
        warnings.append("Redis is a Cluster node: use a redis+cluster:// URL")
    if primary["role"] != "master":
        return [*warnings, "Redis is a replica, and will refuse writes: give the primary's URL"]

    replicas: list[Node] = []
    try:
        if backend.locator is not None:
            replicas = await backend.locator.replicas()
    except ERRORS as error:
        warnings.append(f"the replicas could not be listed, because Redis {reason_for(error)}")
    # A failover makes a replica's settings those of the primary.
    for found in await asyncio.gather(*(_replica_warnings(backend, node) for node in replicas)):
        warnings += found
    connected = primary.get("connected_slaves", 0)
    return warnings + _failover_warnings(backend, connected, max(connected, len(replicas)))


async def _read_settings(client: Redis) -> dict[str, Any]:
    """Return what INFO and CONFIG GET say. Hosted services often forbid one of them."""
    pipeline = client.pipeline(transaction=False)
    pipeline.info()
    pipeline.config_get("*appendfsync*")
    replies = await pipeline.execute(raise_on_error=False)
    allowed = [reply for reply in replies if not isinstance(reply, exceptions.ResponseError)]
    return {name: value for reply in allowed for name, value in reply.items()}


def _storage_problems(settings: dict[str, Any]) -> list[str]:
    """What one node could lose by itself. Each problem continues a sentence that starts with the node."""
    problems = []
    policy = settings.get("maxmemory_policy", "noeviction")
    if policy != "noeviction":
        lost = "projections, names and keys" if policy.startswith("allkeys") else "certificates"
        problems.append(f"evicts keys ({policy}), so it can drop {lost}: set maxmemory-policy noeviction")
    if not settings.get("aof_enabled", True):
        problems.append("has no append-only file, so a restart can lose writes: set appendonly yes")
    elif (fsync := settings.get("appendfsync", "always")) != "always":
        problems.append(f"has appendfsync {fsync}, so a crash can lose writes: set appendfsync always")
    elif settings.get("no-appendfsync-on-rewrite") == "yes":
        problems.append("can lose writes in a crash during a rewrite: set no-appendfsync-on-rewrite no")
    return problems


async def _replica_warnings(backend: Backend, node: Node) -> list[str]:
    try:
        async with connect_to(node, backend.url, backend.url.login, backend.timeout) as client:
            problems = _storage_problems(await _read_settings(client))
    except ERRORS as error:
        problems = [f"was not checked, because it {reason_for(error)}"]
    return [f"the Redis replica at {node[0]} port {node[1]} {problem}" for problem in problems]


def _failover_warnings(backend: Backend, connected: int, total: int) -> list[str]:
    """Only a write that every replica has confirmed is sure to be on the one that is promoted."""
    wanted = backend.min_replicas
    warnings = []
    if wanted > connected:
        warnings.append(
            f"{_SETTING} is {wanted}, but Redis has {connected} connected, so writes will be refused"
        )
    if wanted < total or (not wanted and backend.locator is not None):
        warnings.append(
            f"a Redis failover, even a planned one, can lose acknowledged writes, because {_SETTING} is "
            f"{wanted}: set it to the number of Redis replicas, which is {total}"
        )
    return warnings
