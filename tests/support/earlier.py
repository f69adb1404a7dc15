"""The real code of an earlier release, taken from git and run in processes of its own."""

import io
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from unittest import mock

from filelock import FileLock

from tests.support import needs
from tests.support.service import environment, running_service

ROOT = Path(__file__).parents[2]
COMMITS = {"1.0.0": "df7b6d790fee6ea8390b8c869b50eff5b98d72f9"}


def unpack(release, folder):
    """Return the folder to import a release from. Numba's cache stays valid while ``folder`` is the same."""
    commit = COMMITS[release]
    needs.commit(ROOT, commit)
    source = folder / commit
    with FileLock(folder / "lock"):
        if not source.exists():
            archive = subprocess.check_output([needs.program("git"), "archive", commit, "service"], cwd=ROOT)
            with (
                tempfile.TemporaryDirectory(dir=folder) as draft,
                tarfile.open(fileobj=io.BytesIO(archive)) as tar,
            ):
                tar.extractall(draft, filter="data")
                Path(draft, "service").rename(source)
    return source


@contextmanager
def earlier_service(source, data_dir, **settings):
    """As ``running_service``, with the code in ``source``."""
    with ExitStack() as stack:
        with mock.patch.dict(os.environ, PYTHONPATH=str(source)):
            service = stack.enter_context(running_service(data_dir, **settings))
        yield service


class EarlierError(Exception):
    """An exception of the earlier release. Its text starts with the name of its class."""


class EarlierProcess:
    """Calls the functions of ``earlier_calls`` in a process that has imported an earlier release."""

    def __init__(self, process):
        self._process = process

    def call(self, function, /, *arguments, **keywords):
        pickle.dump((function, arguments, keywords), self._process.stdin)
        self._process.stdin.flush()
        result, error = pickle.load(self._process.stdout)
        if error:
            raise EarlierError(error)
        return result

    def command(self, *arguments, **keywords):
        """As ``run_command``, with the earlier release's ``isosketch``."""
        return self.call("command", *arguments, **keywords)

    def client(self, url, api_key=None):
        return EarlierClient(partial(self.call, "client", url, api_key))


class EarlierClient:
    """Has the methods of the earlier release's ``Client``. They return dicts in place of models."""

    def __init__(self, call):
        self._call = call

    def __getattr__(self, method):
        return partial(self._call, method)


@contextmanager
def earlier_process(source):
    with subprocess.Popen(
        [sys.executable, "-m", "tests.support.earlier_calls"],
        cwd=ROOT,
        env=environment() | {"PYTHONPATH": str(source)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    ) as process:
        try:
            earlier = EarlierProcess(process)
            assert earlier.call("location").is_relative_to(source)
            yield earlier
        finally:
            process.kill()
