"""Requests as a user would build them, and checks that the API tests share."""

import asyncio
import http.client
import io
import json
import socket
from contextlib import contextmanager
from urllib.parse import urlsplit

import numpy as np

from isosketch.registry import Role, StorageSettings, open_registry

RAW = "application/octet-stream"
NPY = "application/x-npy"


def rows(count, width, seed=0):
    return np.random.default_rng(seed).standard_normal((count, width), np.float32)


def npy(array, **options):
    saved = io.BytesIO()
    np.save(saved, array, **options)
    return saved.getvalue()


def route(projection, verb="project"):
    return f"/v1/projections/{projection['id']}/{verb}"


def post_rows(client, path, array, accept=RAW, **params):
    return client.post(
        path, content=npy(array), headers={"content-type": NPY, "accept": accept}, params=params or None
    )


def problem(response, status, code):
    """Check that a response is a whole RFC 9457 problem of this kind, and return it."""
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    document = response.json()
    assert document["type"] == f"urn:isosketch:problem:{code}"
    assert document["status"] == status
    assert document["request_id"] == response.headers["x-request-id"]
    assert ("retry-after" in response.headers) == (status in (429, 503))
    return document


def connect(service):
    address = urlsplit(service.url)
    return socket.create_connection((address.hostname, address.port), timeout=60)


@contextmanager
def begun(service, path, length, start=b"", headers=()):
    """A connection that has sent a POST's headers and only ``start`` of its body."""
    size = "Transfer-Encoding: chunked" if length is None else f"Content-Length: {length}"
    lines = [f"POST {path} HTTP/1.1", "Host: localhost", f"Content-Type: {RAW}", f"Accept: {RAW}", size]
    with connect(service) as connection:
        connection.sendall("\r\n".join([*lines, *headers, "", ""]).encode() + start)
        yield connection


def read_response(connection):
    """The status and the body, decoded if it is a problem."""
    with http.client.HTTPResponse(connection) as response:
        response.begin()
        body = response.read()
        return response.status, json.loads(body) if response.status >= 400 else body


def in_registry(action, **storage):
    """Do what the operator's commands do, without starting a process for each."""

    async def run():
        async with open_registry(StorageSettings(**storage)) as registry:
            return await action(registry)

    return asyncio.run(run())


def new_key(team, role, rate_limit=None, **storage):
    """The key's id, and the header that presents it."""
    key, token = in_registry(
        lambda registry: registry.keys.create(team, Role(role), "", rate_limit), **storage
    )
    return key.id, {"authorization": f"Bearer {token}"}
