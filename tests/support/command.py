"""The ``isosketch`` command, run in this process so that a test does not pay for its imports each time."""

import io
import json
import os
import sys
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple
from unittest import mock

from isosketch.cli.main import main
from tests.support.service import environment


class Output(NamedTuple):
    bytes: bytes
    err: str

    @property
    def out(self):
        return self.bytes.decode()

    @property
    def json(self):
        return json.loads(self.out)


def run_command(*arguments, status=0, stdin=b"", **settings):
    """Each setting becomes an ``ISOSKETCH_*`` variable. The exit code must be ``status``."""
    out, err, code = io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True), io.StringIO(), 0
    umask = os.umask(0o022)
    with (
        mock.patch.object(sys, "argv", ["isosketch", *map(str, arguments)]),
        mock.patch.dict(os.environ, environment(**settings), clear=True),
        mock.patch.object(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin))),
        redirect_stdout(out),
        redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as stopped:
            code = stopped.code or 0
        finally:
            os.umask(umask)  # ``export`` changes it, which must not reach later tests.
    assert "Traceback" not in err.getvalue(), err.getvalue()
    printed = out.buffer.getvalue()
    assert code == status, err.getvalue() + printed.decode(errors="replace")
    return Output(printed, err.getvalue())
