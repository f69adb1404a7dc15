"""``isosketch export`` and ``isosketch import``."""

import os
import shutil
import tempfile
from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

from isosketch.cli import terminal
from isosketch.cli.options import argument, grouped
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


@app.command("export")
@grouped
def export_command(
    file: Annotated[Path, argument("The file to write.", dir_okay=False)], storage: StorageFlags
) -> None:
    """Write everything that is stored to one file. The file holds the signing key, so keep it private."""
    from isosketch.formats.atomic import atomic_file, check_output
    from isosketch.registry.backup import export_registry

    if str(file) == "-":
        raise InvalidOption("export writes to a file, not to standard output; give the file's name")
    os.umask(0o077)
    with tempfile.TemporaryFile(dir=check_output(file).parent) as draft:
        counts, damage = storage.run(lambda registry: export_registry(registry, draft))
        # An earlier export may be the only good copy of records that Redis has lost or damaged.
        is_empty = not damage and not any(counts[kind] for kind in NOUNS)
        if is_empty and file.exists() and file.stat().st_size:
            raise Conflict(f"nothing is stored, so {file} was not replaced. To export anyway, remove it")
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
