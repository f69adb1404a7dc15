"""Time and peak memory as the work grows. Each case has a new process, so that it reuses no freed memory."""

import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import threadpoolctl

from benchmarks.library import projector
from benchmarks.measure import Result, Usage, duration, race, unit_vectors, usage
from isosketch.api.warmup import compile_kernels
from isosketch.batch import sparse_batch
from isosketch.certificates.issue import certify
from isosketch.models.certificate import CertifyOptions


def _warm() -> None:
    threadpoolctl.threadpool_limits(1)
    compile_kernels()


def _alone(case: Callable[..., Usage], *arguments: Any) -> Usage:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _warm) as pool:
        return pool.submit(case, *arguments).result()


def _project(family: str, count: int) -> Usage:
    rows, ready = unit_vectors(count, 1536), projector(family)
    ready.prepare()
    with usage() as used:
        ready.project(rows)
    return Usage(race({"": lambda: ready.project(rows)})[""], used.megabytes)


def _certify(count: int) -> Usage:
    rows, ready = unit_vectors(count, 768), projector("orthogonal", 768, 256)
    with usage() as used:
        certificate = certify(ready, rows, ready.project(rows), CertifyOptions(eps=0.5))
    assert certificate.measured.method == "all_pairs"
    return used


def _wide(family: str) -> Usage:
    generator = np.random.default_rng(0)
    indices = generator.choice(10**9, 100_000, replace=False)
    rows = sparse_batch(np.arange(1001) * 100, indices, generator.standard_normal(100_000), 10**9)
    with usage() as used:
        wide = projector(family, 10**9)
        certify(wide, rows, wide.project(rows), CertifyOptions(eps=0.5))
    return used


def _shown(used: Usage) -> str:
    return f"{duration(used.seconds)}, +{used.megabytes:.0f} MB"


def growth() -> Iterator[Result]:
    for family in ("hadamard", "orthogonal"):
        usual, tenfold = _alone(_project, family, 1024), _alone(_project, family, 10240)
        ratio = tenfold.seconds / usual.seconds
        yield Result(f"`{family}`, 10,240 rows", _shown(tenfold), "1,024 rows", _shown(usual), ratio)
    usual, tenfold = _alone(_certify, 2000), _alone(_certify, 20000)
    what, peer = "all-pairs certificate, 20,000 × 768→256", "2,000 rows, a hundredth of the pairs"
    yield Result(what, _shown(tenfold), peer, _shown(usual), tenfold.seconds / usual.seconds)
    for family in ("gaussian", "sparse"):
        what = f"`{family}` and certificate, 1,000 rows of 100 non-zeros in 10⁹"
        yield Result(what, _shown(_alone(_wide, family)))
