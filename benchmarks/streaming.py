"""Peak memory of the command on 2 GB files, folders and pipes. Needs about 7 GB in the temporary folder.

Run it as ``python -m benchmarks.streaming``. It fails if a run passes 500 MB or gives other bytes, or if
ten times the shards or ten times the rows take a quarter more memory.
"""

import filecmp
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from benchmarks.measure import unit_vectors
from tests.support.service import running_service

N_ROWS, INPUT_DIM, OUTPUT_DIM, BLOCK_ROWS = 330_000, 1536, 256, 10_000
LIMIT_MEGABYTES, LIMIT_GROWTH = 500, 1.25
# The shards of a folder, and the rows in each: a base, ten times the shards, and ten times the rows.
FOLDERS = [(6, 5_000), (60, 5_000), (6, 50_000)]
# A child's peak memory starts at its parent's, so a small process stands between this one and the command.
_PRINT_PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def write_parquet(path: Path, block: np.ndarray, n_rows: int, first_id: int = 0) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    schema = pa.schema({"id": pa.int64(), "embedding": pa.list_(pa.float32(), INPUT_DIM)})
    with pq.ParquetWriter(path, schema, use_dictionary=False) as table:
        for start in range(first_id, first_id + n_rows, len(block)):
            rows = np.roll(block, start // len(block), axis=1)
            vectors = pa.FixedSizeListArray.from_arrays(rows.reshape(-1), INPUT_DIM)
            table.write_table(pa.table([np.arange(start, start + len(block)), vectors], schema=schema))


def write_files(folder: Path, n_rows: int) -> None:
    block = unit_vectors(BLOCK_ROWS, INPUT_DIM)
    write_parquet(folder / f"{n_rows}.parquet", block, n_rows)
    header = {"descr": "<f4", "fortran_order": False, "shape": (n_rows, INPUT_DIM)}
    with (folder / f"{n_rows}.npy").open("wb") as array:
        np.lib.format.write_array_header_1_0(array, header)
        for start in range(0, n_rows, BLOCK_ROWS):
            array.write(np.roll(block, start // BLOCK_ROWS, axis=1).data)


def write_shards(folder: Path, n_shards: int, n_rows: int) -> None:
    block = unit_vectors(FOLDERS[0][1], INPUT_DIM)
    np.save(folder / "queries.npy", block[:20])
    for number in range(n_shards):
        partition = folder / "in" / f"group={number % 3}"
        partition.mkdir(parents=True, exist_ok=True)
        write_parquet(partition / f"part-{number}.parquet", block, n_rows, number * n_rows)


def run(folder: Path, arguments: str, stdin: IO[bytes] | None = None) -> tuple[float, float]:
    """The seconds that the command takes, and its peak resident megabytes, interpreter included."""
    start = time.perf_counter()
    command = [sys.executable, "-c", _PRINT_PEAK, sys.executable, "-m", "isosketch", *arguments.split()]
    peak = int(subprocess.check_output(command, cwd=folder, stdin=stdin))
    return time.perf_counter() - start, peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def runs(folder: Path) -> Iterator[tuple[str, str]]:
    here = f"--output-dim {OUTPUT_DIM} --seed 1"
    yield "`.npy`, 30,000 rows", f"{3 * BLOCK_ROWS}.npy tenth.npy {here}"
    yield "`.npy`", f"{N_ROWS}.npy here.npy {here}"
    yield "Parquet, with ids", f"{N_ROWS}.parquet out.parquet {here}"
    yield "`.npy` from a pipe, to a pipe", f"- - --input-format npy --output-format raw {here}"
    with running_service(folder / "service") as service:
        projection = service.create(input_dim=INPUT_DIM, output_dim=OUTPUT_DIM, seed=1)["id"]
        there = f"--url {service.url} --projection {projection} --certify certificate.json --eps 0.5"
        yield "`.npy` through a service, with `--certify`", f"{N_ROWS}.npy there.npy {there}"
        yield "Parquet, likewise", f"{N_ROWS}.parquet out.parquet {there}"


def measure_files(folder: Path) -> list[float]:
    for n_rows in 3 * BLOCK_ROWS, N_ROWS:
        write_files(folder, n_rows)
    run(folder, f"project {3 * BLOCK_ROWS}.npy warm.npy --output-dim {OUTPUT_DIM} --seed 1")
    print("| input | size | time | peak memory |\n|---|---|---|---|")
    peaks = []
    for what, arguments in runs(folder):
        source = folder / arguments.split()[0].replace("-", f"{N_ROWS}.npy")
        with source.open("rb") as stdin:
            seconds, megabytes = run(folder, f"project {arguments}", stdin)
        gigabytes = source.stat().st_size / 1e9
        print(f"| {what} | {gigabytes:.2f} GB | {seconds:.1f} s | {megabytes:.0f} MB |", flush=True)
        peaks.append(megabytes)
    if not filecmp.cmp(folder / "here.npy", folder / "there.npy", shallow=False):
        sys.exit("the service's sketches differ from the command's own")
    return peaks


def measure_folders(folder: Path) -> list[float]:
    commands = {
        "`project`": "project in out",
        "`project --resume --certify`": "project in out --resume --certify c.json --all-pairs-limit 1000",
        "`search`": "search out queries.npy",
        "`search --originals`": "search out queries.npy --originals in --k 1",
    }
    print(f"\n| Parquet shards | rows in each | {' | '.join(commands)} |\n|{'---|' * (2 + len(commands))}")
    peaks = []
    for n_shards, n_rows in FOLDERS:
        write_shards(folder, n_shards, n_rows)
        peaks.append(
            [run(folder, f"{line} --output-dim {OUTPUT_DIM} --seed 1")[1] for line in commands.values()]
        )
        print(
            f"| {n_shards} | {n_rows:,} | {' | '.join(f'{peak:.0f} MB' for peak in peaks[-1])} |", flush=True
        )
        for name in "in", "out":
            shutil.rmtree(folder / name)
    if (growth := (np.array(peaks) / peaks[0]).max()) > LIMIT_GROWTH:
        sys.exit(f"ten times the input took {growth:.2f} times the memory; the limit is {LIMIT_GROWTH}")
    return [max(row) for row in peaks]


def main() -> None:
    peaks = []
    for measure in measure_files, measure_folders:
        with tempfile.TemporaryDirectory() as name:
            peaks += measure(Path(name))
    if max(peaks) > LIMIT_MEGABYTES:
        sys.exit(f"a run took {max(peaks):.0f} MB; the limit is {LIMIT_MEGABYTES}")


if __name__ == "__main__":
    main()
