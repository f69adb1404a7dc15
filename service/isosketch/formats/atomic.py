"""Atomic output: a file is either complete or absent, and it never replaces an input."""

import contextlib
import os
import re
import secrets
import stat
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

from isosketch.errors import InvalidOption

StrPath = str | os.PathLike[str]

_STREAM = re.compile(r"-|/dev/std(?:in|out|err)|/(?:dev|proc/[^/]+)/fd/[0-9]+")


def check_output(path: StrPath, inputs: Iterable[StrPath] = ()) -> Path:
    """The real path of an output. Raises ``InvalidOption`` if it is not a regular file, or is an input."""
    if _STREAM.fullmatch(os.fspath(path)):
        raise InvalidOption(f"cannot write {path}: the output must be a file, not a stream")
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise InvalidOption(f"cannot write {path}: there is no folder {target.parent}")
    if not os.path.lexists(target):
        return target
    if not target.is_file():
        raise InvalidOption(f"cannot write {path}: it is a folder, a device or a pipe, not a file")
    for source in inputs:
        # samefile compares inodes, so it detects links and names that differ only in case.
        if Path(source).exists() and target.samefile(source):
            raise InvalidOption(
                f"the output {path} is the same file as the input {source}; choose another name"
            )
    return target


@contextlib.contextmanager
def atomic_file(path: StrPath, inputs: Iterable[StrPath] = ()) -> Iterator[IO[bytes]]:
    """Open a temporary file. It is synced and renamed to ``path`` on success, and removed on any error."""
    inputs = list(inputs)
    target = check_output(path, inputs)
    partial = target.with_name(f".{target.name[:48]}.{secrets.token_hex(6)}.part")
    try:
        with partial.open("xb") as file:
            if target.exists():
                partial.chmod(stat.S_IMODE(target.stat().st_mode))
            yield file
            file.flush()
            os.fsync(file.fileno())
        check_output(target, inputs)
        partial.replace(target)
    except BaseException:
        partial.unlink(missing_ok=True)
        raise
    # Syncing the folder makes the new name durable. Windows and some network file systems cannot do it.
    with contextlib.suppress(OSError):
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def remove_partial_files(folder: Path) -> None:
    """Remove the temporary files that killed processes have left in and below ``folder``."""
    for path in folder.rglob(f".*.{'[0-9a-f]' * 12}.part"):
        path.unlink()
