"""The command: how long it takes to start, and to read text."""

import compileall
import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars

import isosketch
from benchmarks.measure import Result, faster, race, unit_vectors

# Both sides use every core, as they do for a user.
_ALL_CORES = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}


def _python(*arguments: object) -> Callable[[], object]:
    command = [sys.executable, *map(str, arguments)]
    return partial(subprocess.run, command, check=True, capture_output=True, env=_ALL_CORES)


def _project(source: Path, *flags: str) -> Callable[[], object]:
    target = source.with_name("sketches.npy")
    return _python("-m", "isosketch", "project", source, target, "--output-dim=256", "--seed=0", *flags)


def start() -> Iterator[Result]:
    # pip does this when it installs a package, unless the install is editable.
    compileall.compile_dir(Path(isosketch.__file__).parent, quiet=1)
    with TemporaryDirectory() as folder:
        np.save(path := Path(folder, "rows.npy"), unit_vectors(3, 1536))
        times = race({"ours": _project(path), "theirs": _python("-c", "import numba")}, turns=15)
    yield faster("`isosketch project` on three rows", times["ours"], "`import numba`", times["theirs"])


def text() -> Iterator[Result]:
    def write_csv(rows: np.ndarray, path: Path) -> None:
        polars.DataFrame(rows).with_row_index("id").write_csv(path)

    def write_json_lines(rows: np.ndarray, path: Path) -> None:
        with path.open("w") as file:
            file.writelines(
                json.dumps({"id": n, "embedding": row.tolist()}) + "\n" for n, row in enumerate(rows)
            )

    rows = unit_vectors(8000, 1536)
    for name, extension, write, read in (
        ("CSV", "csv", write_csv, polars.read_csv),
        ("JSON Lines", "jsonl", write_json_lines, polars.read_ndjson),
    ):
        with TemporaryDirectory() as folder:
            small, large = Path(folder, f"small.{extension}"), Path(folder, f"large.{extension}")
            write(rows[:3], small)
            write(rows, large)
            calls = {path.stem: _project(path, "--family=hadamard") for path in (small, large)}
            times = race(calls | {"polars": partial(read, large)}, turns=9)
        what = f"projecting 8,000 rows of {name} with `hadamard`, less the start"
        yield faster(what, times["large"] - times["small"], "polars, only reading them", times["polars"])
