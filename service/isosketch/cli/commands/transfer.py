"""``isosketch export`` and ``isosketch import``."""

import os
import shutil
import tempfile
from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

from isosketch.cli import terminal
from isosketch.cli.storage import DataDir, RedisUrl, with_registry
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
def export_command(
    file: Annotated[Path, typer.Argument(dir_okay=False, help="The file to write.")],
    data_dir: DataDir = None,
    redis_url: RedisUrl = None,
) -> None:
    """Write everything that is stored to one file. It holds the signing key: keep it private."""
    from isosketch.formats.atomic import atomic_file, check_output
    from isosketch.registry.backup import export_registry

    if str(file) == "-":
        raise InvalidOption("export writes to a file, not to standard output; give the file's name")
    os.umask(0o077)
    with tempfile.TemporaryFile(dir=check_output(file).parent) as draft:
        counts, damage = with_registry(data_dir, redis_url, lambda registry: export_registry(registry, draft))
        # The file that is there may be the only good copy of what is damaged, or of what a Redis has lost.
        if not damage and not any(counts[kind] for kind in NOUNS) and file.exists() and file.stat().st_size:
            raise Conflict(f"nothing is stored, so {file} is left as it is; remove it to export all the same")
        written = file.with_name(f"{file.name}.incomplete") if damage else file
        with atomic_file(written) as output:
            Path(output.name).chmod(0o600)  # Even if it replaces a file that others could read.
            draft.seek(0)
            shutil.copyfileobj(draft, output)
    terminal.say(f"Exported to {written} ({_summary(counts)}).")
    for error in damage:
        terminal.note(error)
    if damage:
        raise DamagedRecord(f"records that could not be read, and are not in {written}: {len(damage):,}")


@app.command("import")
def import_command(
    file: Annotated[Path, typer.Argument(exists=True, dir_okay=False, help="A file that `export` wrote.")],
    data_dir: DataDir = None,
    redis_url: RedisUrl = None,
) -> None:
    """Add an export to what is stored. Nothing is removed, and it is safe to repeat."""
    from isosketch.registry.backup import import_registry

    if not file.is_file():
        raise InvalidOption(f"{file} must be an ordinary file, because it is checked whole before it is used")
    with file.open("rb") as source:
        counts = with_registry(
            data_dir, redis_url, lambda registry: import_registry(registry, source), may_be_new=True
        )
    terminal.say(f"Imported {file} ({_summary(counts)}).")
