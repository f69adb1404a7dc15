"""Projection and certificates in one process."""

import os
from collections.abc import Iterator
from functools import partial
from unittest import mock

import faiss
import threadpoolctl
from scipy.spatial.distance import pdist
from sklearn.random_projection import GaussianRandomProjection, SparseRandomProjection

from benchmarks.measure import Result, faster, race, unit_vectors
from isosketch import Projector
from isosketch.certificates.issue import certify
from isosketch.models.certificate import CertifyOptions
from isosketch.sketch import integer_transform
from isosketch.sketch.kernels.blas_product import BlasProduct

GAUSSIAN = "scikit-learn Gaussian"


def projector(family: str, input_dim: int = 1536, output_dim: int = 256) -> Projector:
    return Projector({"family": family, "input_dim": input_dim, "output_dim": output_dim, "seed": 0})


def projection() -> Iterator[Result]:
    rows = unit_vectors(1024, 1536)
    families = ("hadamard", "sparse", "gaussian", "orthogonal", "sphere", "rademacher", "achlioptas")
    times = race(
        {family: partial(projector(family).project, rows) for family in families}
        | {
            GAUSSIAN: partial(GaussianRandomProjection(256, random_state=0).fit(rows).transform, rows),
            "their sparse": partial(SparseRandomProjection(256, random_state=0).fit(rows).transform, rows),
            "faiss": partial(faiss.HadamardRotation(1536, 1).apply, rows),
        },
        per=len(rows),
    )
    yield faster("`hadamard`", times["hadamard"], GAUSSIAN, times[GAUSSIAN])
    yield faster("`hadamard`", times["hadamard"], "FAISS `HadamardRotation`", times["faiss"])
    yield faster("`sparse`, dense rows", times["sparse"], "scikit-learn sparse", times["their sparse"])
    for family in families[2:]:
        yield faster(f"`{family}`", times[family], GAUSSIAN, times[GAUSSIAN])

    theirs = partial(GaussianRandomProjection(256, random_state=0).fit(rows).transform, rows)
    with mock.patch.multiple(integer_transform, Product=BlasProduct, _CACHED_ROWS=512):
        times = race({"ours": partial(projector("gaussian").project, rows), GAUSSIAN: theirs}, per=len(rows))
    yield faster(
        "`gaussian` on float64 BLAS, which a CPU without AVX2 uses", times["ours"], GAUSSIAN, times[GAUSSIAN]
    )

    rows = unit_vectors(1024, 3072)
    theirs = partial(GaussianRandomProjection(1024, random_state=0).fit(rows).transform, rows)
    ours = partial(projector("hadamard", 3072, 1024).project, rows)
    times = race({"ours": ours, GAUSSIAN: theirs}, per=len(rows))
    yield faster("`hadamard`, 3072→1024", times["ours"], GAUSSIAN, times[GAUSSIAN])


def all_cores() -> Iterator[Result]:
    rows, cores = unit_vectors(20_000, 1536), len(os.sched_getaffinity(0))
    calls = {
        family: partial(projector(family).project, rows, threads=cores)
        for family in ("orthogonal", "hadamard")
    }
    theirs = partial(GaussianRandomProjection(256, random_state=0).fit(rows).transform, rows)
    with threadpoolctl.threadpool_limits(cores):
        times = race(calls | {GAUSSIAN: theirs}, per=len(rows), seconds=0.6)
    for family in calls:
        yield faster(f"`{family}`, 20,000 rows, {cores} cores each", times[family], GAUSSIAN, times[GAUSSIAN])


def certificate() -> Iterator[Result]:
    rows, orthogonal = unit_vectors(3080, 768), projector("orthogonal", 768, 256)
    sketches = orthogonal.project(rows)
    calls = {
        "ours": lambda: certify(orthogonal, rows, sketches, CertifyOptions(eps=0.5)),
        "theirs": lambda: (pdist(rows, "sqeuclidean"), pdist(sketches, "sqeuclidean")),
    }
    times = race(calls, turns=3, seconds=1)
    yield faster(
        "all-pairs certificate, 3,080 × 768→256", times["ours"], "two `pdist` calls", times["theirs"]
    )
