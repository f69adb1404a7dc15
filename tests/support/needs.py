"""Optional programs and packages: a user's run skips with a reason, CI fails."""

import importlib
import importlib.util
import os
import shutil
import subprocess

import pytest


def _missing(what):
    if os.environ.get("CI") == "true":
        pytest.fail(f"{what} is not installed, and CI must run this test")
    pytest.skip(f"{what} is not installed", allow_module_level=True)


def program(*names):
    """The path of the first of these programs that is installed."""
    search = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"])
    for name in names:
        if path := shutil.which(name, path=search):
            return path
    return _missing(names[0])


def module(name):
    if importlib.util.find_spec(name) is None:
        _missing(name)
    return importlib.import_module(name)


def commit(repository, name):
    """Skip unless git has this commit. CI skips too, because it cannot install a history that it lacks."""
    asked = [program("git"), "-C", repository, "cat-file", "-e", f"{name}^{{commit}}"]
    if subprocess.run(asked, capture_output=True).returncode:
        pytest.skip(f"this checkout lacks commit {name:.12}; use a full clone, or `git fetch --unshallow`")
