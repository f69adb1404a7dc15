"""Print the table of docs/performance.md. Name some parts to run only those."""

import argparse
import os

import threadpoolctl

from benchmarks import codes, command, corpus, library, memory, service
from benchmarks.measure import HEADER
from isosketch.sketch.kernels.compile import AVX2, AVX512

PARTS = {
    "projection": library.projection,
    "all-cores": library.all_cores,
    "codes": codes.codes,
    "certificate": library.certificate,
    "spot-check": corpus.spot_check,
    "requests": service.requests,
    "mlserver": service.mlserver,
    "cores": service.cores,
    "latency": service.latency,
    "start": service.start,
    "command": command.start,
    "text": command.text,
    "growth": memory.growth,
    "large-requests": service.large_requests,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(PARTS)}")
    names = parser.parse_args().parts or PARTS
    if unknown := set(names) - PARTS.keys():
        parser.error(f"unknown part: {', '.join(unknown)}")
    threadpoolctl.threadpool_limits(1)
    # isosketch reads the first of these, and turbovec the second.
    os.environ["OMP_NUM_THREADS"] = os.environ["RAYON_NUM_THREADS"] = "1"
    blas = {pool["architecture"] for pool in threadpoolctl.threadpool_info() if "architecture" in pool}
    print(f"Kernels: {'AVX-512' if AVX512 else 'AVX2' if AVX2 else 'portable'}. BLAS: {', '.join(blas)}.\n")
    print(HEADER)
    for name in names:
        for result in PARTS[name]():
            print(result, flush=True)
