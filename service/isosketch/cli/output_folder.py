"""A folder of output shards, with the record of finished shards that ``--resume`` needs.

The record is a hidden folder of empty files, whose names hold the facts. polars skips an empty file, but
fails on any other file that is not a shard, even a hidden one.
"""

import fcntl
import hashlib
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from isosketch.cli.datasets import Shard, visible_files
from isosketch.cli.options import flags
from isosketch.errors import InvalidOption, quote
from isosketch.formats import FORMATS
from isosketch.formats.atomic import remove_partial_files
from isosketch.formats.candidates import listing

# The number is the version of the record's format.
_RECORD = ".isosketch-1"


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _digest(*facts: object) -> str:
    return hashlib.sha256(ascii(facts).encode()).hexdigest()[:32]


def _entries(folder: Path, kind: str) -> list[list[str]]:
    """The facts in the name of each entry ``KIND.FACT.FACT`` of the folder's record."""
    return [entry.name.split(".")[1:] for entry in (folder / _RECORD).glob(f"{kind}.*")]


def check_projection(folder: Path, projection_id: str) -> None:
    """Raise if ``project`` has filled this folder with the sketches of another projection."""
    for found, *_ in _entries(folder, "projection"):
        if found != projection_id:
            raise InvalidOption(f"{folder} holds sketches of the projection {found}, not {projection_id}")


def name_outputs(shards: list[Shard], file_format: str) -> dict[Shard, str]:
    """Each shard's name in the output. It keeps an extension that stands for ``file_format``."""
    extensions = {f".{name}" for name in (file_format, *FORMATS[file_format].extensions)}
    taken: dict[str, Shard] = {}
    for shard in shards:
        name = shard.name if shard.extension.lower() in extensions else f"{shard.stem}.{file_format}"
        if (other := taken.setdefault(name, shard)) != shard:
            raise InvalidOption(f"{other.path} and {shard.path} would both be written as {quote(name)}")
    return {shard: name for name, shard in taken.items()}


class OutputFolder:
    """Knows which shards are finished. A shard counts only while its input and its output are unchanged."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._n_rows = {entry[0]: int(entry[1]) for entry in _entries(path, "shard")}

    def finished_rows(self, name: str, origin: object) -> int | None:
        """The number of sketches in a shard, or None unless it was finished from ``origin``."""
        return self._n_rows.get(self._fingerprint(name, origin)) if (self.path / name).is_file() else None

    def mark_finished(self, name: str, origin: object, n_rows: int) -> None:
        (self.path / _RECORD / f"shard.{self._fingerprint(name, origin)}.{n_rows}").touch()

    def _fingerprint(self, name: str, origin: object) -> str:
        return _digest(name, origin, file_digest(self.path / name))


@contextmanager
def open_output_folder(
    path: Path, names: set[str], projection_id: str, settings: Mapping[str, object], resume: bool
) -> Iterator[OutputFolder]:
    """Start or resume a job that writes the shards ``names``. No other job can write to the folder meanwhile.

    ``settings`` are the flags that affect the output. A resumed job must repeat them.
    """
    if os.path.lexists(path) and not path.is_dir():
        raise InvalidOption(f"cannot write {path}: the input is a folder, so the output must be one too")
    if not path.resolve().parent.is_dir():
        raise InvalidOption(f"cannot write {path}: there is no folder {path.resolve().parent}")
    options = {(name, _digest(value)) for name, value in settings.items()}
    record = path / _RECORD
    with ExitStack() as stack:
        # A folder that is not ours gets no record, not even a lock.
        if path.is_dir() and not record.is_dir() and visible_files(path):
            raise InvalidOption(
                f"{path} holds files that `isosketch project` did not write; choose an empty folder"
            )
        record.mkdir(parents=True, exist_ok=True)
        stack.enter_context(_locked(record / "lock", path))
        if present := {file.name for file in visible_files(path)}:
            _check_resumable(path, projection_id, options, resume)
            if strays := sorted(present - names):
                raise InvalidOption(f"{path} holds files that no input shard gives; remove {listing(strays)}")
        else:
            for entry in record.glob("*.*"):
                entry.unlink()
            for name, digest in options:
                (record / f"option.{name}.{digest}").touch()
            (record / f"projection.{projection_id}").touch()
        remove_partial_files(path)
        yield OutputFolder(path)


def _check_resumable(path: Path, projection_id: str, options: set[tuple[str, str]], resume: bool) -> None:
    check_projection(path, projection_id)
    if changed := options ^ set(map(tuple, _entries(path, "option"))):
        names = flags(sorted({name for name, *_ in changed}))
        raise InvalidOption(
            f"{path} was written with another choice of {names}; repeat it, or choose an empty folder"
        )
    if not resume:
        raise InvalidOption(
            f"{path} already holds sketches; add --resume to go on, or choose an empty folder"
        )


@contextmanager
def _locked(lock: Path, folder: Path) -> Iterator[None]:
    """The system releases this lock when the process ends, also after ``kill -9``."""
    with lock.open("ab") as file:
        # Some network file systems have no locks. A job runs there without one.
        with suppress(OSError):
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InvalidOption(f"another `isosketch project` is writing to {folder}") from None
        yield
