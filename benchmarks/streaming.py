"""Peak memory of ``isosketch project`` on a 2 GB file. Needs about 7 GB in the temporary folder.

Run it as ``python -m benchmarks.streaming``. It fails if a run passes 500 MB or gives other bytes.
"""

import filecmp
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.measure import unit_vectors
from tests.support.service import running_service

N_ROWS, INPUT_DIM, OUTPUT_DIM, BLOCK_ROWS = 330_000, 1536, 256, 10_000
LIMIT_MEGABYTES = 500


def write_inputs(folder: Path, n_rows: int) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    block = unit_vectors(BLOCK_ROWS, INPUT_DIM)
    schema = pa.schema({"id": pa.int64(), "embedding": pa.list_(pa.float32(), INPUT_DIM)})
    header = {"descr": "<f4", "fortran_order": False, "shape": (n_rows, INPUT_DIM)}
    with (
        (folder / f"{n_rows}.npy").open("wb") as array,
        pq.ParquetWriter(folder / f"{n_rows}.parquet", schema, use_dictionary=False) as table,
    ):
        np.lib.format.write_array_header_1_0(array, header)
        for start in range(0, n_rows, BLOCK_ROWS):
            rows = np.roll(block, start // BLOCK_ROWS, axis=1)
            array.write(rows.data)
            vectors = pa.FixedSizeListArray.from_arrays(rows.reshape(-1), INPUT_DIM)
            table.write_table(pa.table([np.arange(start, start + BLOCK_ROWS), vectors], schema=schema))


def project(folder: Path, arguments: str) -> tuple[float, float]:
    """The seconds that the command takes, and its peak resident megabytes, interpreter included."""
    start = time.perf_counter()
    command = [sys.executable, "-m", "isosketch", "project", *arguments.split()]
    process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
    _, status, used = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return time.perf_counter() - start, used.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def runs(folder: Path) -> Iterator[tuple[str, str]]:
    here = f"--output-dim {OUTPUT_DIM} --seed 1"
    yield "`.npy`, 30,000 rows", f"{3 * BLOCK_ROWS}.npy tenth.npy {here}"
    yield "`.npy`", f"{N_ROWS}.npy here.npy {here}"
    yield "Parquet, with ids", f"{N_ROWS}.parquet out.parquet {here}"
    with running_service(folder / "service") as service:
        projection = service.create(input_dim=INPUT_DIM, output_dim=OUTPUT_DIM, seed=1)["id"]
        there = f"--url {service.url} --projection {projection} --certify certificate.json --eps 0.5"
        yield "`.npy` through a service, with `--certify`", f"{N_ROWS}.npy there.npy {there}"
        yield "Parquet, likewise", f"{N_ROWS}.parquet out.parquet {there}"


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # In another process, because a child's peak is counted from its parent's.
        with ProcessPoolExecutor(1) as pool:
            list(pool.map(write_inputs, [folder] * 2, [3 * BLOCK_ROWS, N_ROWS]))
        project(folder, f"{3 * BLOCK_ROWS}.npy warm.npy --output-dim {OUTPUT_DIM} --seed 1")
        print("| input | size | time | peak memory |\n|---|---|---|---|")
        worst = 0.0
        for what, arguments in runs(folder):
            seconds, megabytes = project(folder, arguments)
            gigabytes = (folder / arguments.split()[0]).stat().st_size / 1e9
            print(f"| {what} | {gigabytes:.2f} GB | {seconds:.1f} s | {megabytes:.0f} MB |", flush=True)
            worst = max(worst, megabytes)
        if not filecmp.cmp(folder / "here.npy", folder / "there.npy", shallow=False):
            sys.exit("the service's sketches differ from the command's own")
    if worst > LIMIT_MEGABYTES:
        sys.exit(f"a run took {worst:.0f} MB; the limit is {LIMIT_MEGABYTES}")


if __name__ == "__main__":
    main()
