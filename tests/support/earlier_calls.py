"""Runs with release 1.0.0 on its path, and answers the calls of ``EarlierProcess``."""

import pickle
import sys
from functools import cache
from pathlib import Path

from pydantic import BaseModel

import isosketch
from tests.support.command import run_command


def location():
    return Path(isosketch.__file__)


@cache
def _client(url, api_key):
    return isosketch.Client(url, api_key, retries=0)


def client(url, api_key, method, /, *arguments, **keywords):
    return getattr(_client(url, api_key), method)(*arguments, **keywords)


def project_locally(url, ref, rows):
    return _client(url, None).local(ref).project(rows)


def verify(certificate, keys, rows=None, parts=None):
    """Return the verdict of a certificate that passes the checks."""
    from isosketch.analysis.verification import verify_signature, verify_vectors

    checked = verify_signature(certificate, keys)
    if rows is not None:
        verify_vectors(checked, [rows], parts)
    return checked.verdict


def guarantee(fields, n_points, eps, delta):
    from isosketch.analysis.theory.guarantee import guarantee_for

    return guarantee_for(isosketch.Spec.parse(fields), [], n_points, eps, delta)


def _plain(value):
    """The value without the release's own classes, which the other process would load as its own."""
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json")
    if type(value).__module__.startswith("isosketch."):
        return {name: _plain(getattr(value, name)) for name in type(value).__annotations__}
    return list(map(_plain, value)) if isinstance(value, list) else value


FUNCTIONS = {
    function.__name__: function for function in (location, client, project_locally, verify, guarantee)
}
FUNCTIONS["command"] = run_command

if __name__ == "__main__":
    while sys.stdin.buffer.peek(1):
        name, arguments, keywords = pickle.load(sys.stdin.buffer)
        try:
            reply = _plain(FUNCTIONS[name](*arguments, **keywords)), None
        except Exception as error:
            reply = None, f"{type(error).__name__}: {error}"
        pickle.dump(reply, sys.stdout.buffer)
        sys.stdout.buffer.flush()
