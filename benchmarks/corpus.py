"""What a signed certificate adds to ``isosketch project`` on a million rows. It needs 5 GB of disk."""

import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.measure import Result, duration, unit_vectors
from benchmarks.streaming import run
from tests.support.service import running_service

N_SHARDS, SHARD_ROWS, INPUT_DIM, OUTPUT_DIM = 40, 25_000, 768, 256


def write_shards(folder: Path) -> None:
    folder.mkdir()
    rows = unit_vectors(SHARD_ROWS, INPUT_DIM)
    for number in range(N_SHARDS):
        np.save(folder / f"{number:02}.npy", np.roll(rows, number, axis=1))


def spot_check() -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as name, running_service(Path(name) / "service") as service:
        folder = Path(name)
        write_shards(folder / "corpus")
        projection = service.create(input_dim=INPUT_DIM, output_dim=OUTPUT_DIM, seed=1)["id"]
        there = f"--url {service.url} --projection {projection}"
        signed = f"{there} --certify certificate.json --signed --eps 0.6"

        def project(flags: str) -> tuple[float, float]:
            figures = run(folder, f"project corpus sketches {flags}")
            shutil.rmtree(folder / "sketches")
            return figures

        run(folder, f"project corpus/00.npy warm.npy {there}")
        plain, plain_megabytes = project(there)
        what = f"Project {N_SHARDS * SHARD_ROWS:,} rows, {INPUT_DIM}→{OUTPUT_DIM}, with `--signed`"
        theirs = f"{duration(plain)}, {plain_megabytes:.0f} MB"
        for label, flags in (
            (what, signed),
            ("The same with `--all-pairs-limit 2`", f"{signed} --all-pairs-limit 2"),
        ):
            seconds, megabytes = project(flags)
            yield Result(
                label, f"{duration(seconds)}, {megabytes:.0f} MB", "no certificate", theirs, plain / seconds
            )
