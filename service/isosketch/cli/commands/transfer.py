"""``isosketch export`` and ``isosketch import``."""

import os
import shutil
import tempfile
from collections import Counter
from pathlib import Path
from typing import IO, Annotated

import typer

from isosketch.cli import terminal
from isosketch.cli.options import argument, grouped, option
from isosketch.cli.storage import StorageFlags
from isosketch.errors import Conflict, DamagedRecord, InvalidOption

app = typer.Typer()

NOUNS = {
    "projection": "projections",
    "matrix": "matrices",
    "name": "names",
    "certificate": "certificates",
    "key": "API keys",
}


def _summary(counts: Counter[str]) -> str:
    return ", ".join(f"{noun}: {counts[kind]:,}" for kind, noun in NOUNS.items())


def _check_replaceable(file: Path, draft: IO[bytes], counts: Counter[str]) -> None:
    """An earlier export may be the only good copy of records that Redis has lost."""
    from isosketch.registry.backup import lost_since

    if not any(counts[kind] for kind in NOUNS):
        cause = "nothing is stored"
    else:
        draft.seek(0)
        with file.open("rb") as earlier:
            lost = lost_since(earlier, draft)
        if not lost:
            return
        cause = (
            f"the store lacks {len(lost):,} of the file's records or their latest changes, such as {lost[0]}"
        )
    raise Conflict(
        f"{file} was not replaced, because {cause}. "
        "Import the file to bring its records back, export to another file, or give --force"
    )


@app.command("export")
@grouped
def export_command(
    file: Annotated[Path, argument("The file to write.", dir_okay=False)],
    *,
    force: Annotated[
        bool, option("Replace the file even if it holds records that are not stored.", "--force")
    ] = False,
    storage: StorageFlags,
) -> None:
    """Write everything that is stored to one file. The file holds the signing key, so keep it private."""
    from isosketch.formats.atomic import atomic_file, check_output
    from isosketch.registry.backup import export_registry

    if str(file) == "-":
        raise InvalidOption("export writes to a file, not to standard output; give the file's name")
    os.umask(0o077)
    with tempfile.TemporaryFile(dir=check_output(file).parent) as draft:
        counts, damage = storage.run(lambda registry: export_registry(registry, draft))
        if not (damage or force) and file.is_file() and file.stat().st_size:
            _check_replaceable(file, draft, counts)
        written = file.with_name(f"{file.name}.incomplete") if damage else file
        with atomic_file(written) as output:
            Path(output.name).chmod(0o600)  # The file that it replaces may be readable by others.
            draft.seek(0)
            shutil.copyfileobj(draft, output)
    terminal.say(f"Exported to {written} ({_summary(counts)}).")
    for error in damage:
        terminal.note(error)
    if damage:
        raise DamagedRecord(f"{written} lacks the records that could not be read, {len(damage):,} in all")


@app.command("import")
@grouped
def import_command(
    file: Annotated[Path, argument("A file that `export` wrote.", exists=True, dir_okay=False)],
    storage: StorageFlags,
) -> None:
    """Add an export to what is stored. Nothing is removed, so it is safe to repeat."""
    from isosketch.registry.backup import import_registry

    if not file.is_file():
        raise InvalidOption(f"{file} must be a regular file, because it is checked in full before the import")
    with file.open("rb") as source:
        counts = storage.run(lambda registry: import_registry(registry, source), may_be_new=True)
    terminal.say(f"Imported {file} ({_summary(counts)}).")
