"""One hash for a spec, however the rows arrive and whichever kernel runs."""

import hashlib
import os
import pickle
import platform
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import threadpoolctl
from hypothesis import given, settings
from hypothesis import strategies as st

from isosketch import Projector
from isosketch.errors import InvalidBatch, VerificationFailed
from isosketch.sketch import integer_transform, selftest
from isosketch.sketch.families import sparse
from isosketch.sketch.kernels.blas_product import BlasProduct
from isosketch.sketch.kernels.compile import AVX2, AVX512, BYTE_PERMUTES
from isosketch.sketch.kernels.simd_product import SimdProduct
from tests.sketch.reference import Reference, Refused
from tests.sketch.specs import SEEDED, spec

each_family = pytest.mark.parametrize("family", SEEDED)
each_product = pytest.mark.parametrize("product", [BlasProduct, SimdProduct] if AVX2 else [BlasProduct])
on_x86 = pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="names x86 CPUs")
ROWS = np.random.default_rng(0).standard_normal((130, 301)).astype(np.float32)


def digest(family, rows=ROWS):
    return hashlib.sha256(Projector(spec(family, 301, 77)).project(rows).tobytes()).hexdigest()


@each_family
def test_batch_size_and_row_order_change_nothing(family):
    projector = Projector(spec(family, 301, 77))
    whole = projector.project(ROWS)
    for size in (1, 3, 4, 17, 49):
        pieces = [projector.project(ROWS[start : start + size]) for start in range(0, len(ROWS), size)]
        assert np.vstack(pieces).tobytes() == whole.tobytes()
    order = np.random.default_rng(1).permutation(len(ROWS))
    assert projector.project(ROWS[order]).tobytes() == whole[order].tobytes()


@each_family
def test_the_way_an_array_is_held_changes_nothing(family):
    unaligned = np.frombuffer(b"x" + ROWS.tobytes(), np.float32, offset=1).reshape(ROWS.shape)
    forms = [ROWS.astype(">f8"), np.asfortranarray(ROWS), np.repeat(ROWS, 2, axis=1)[:, ::2], ROWS.tolist()]
    assert {digest(family, form) for form in [*forms, unaligned]} == {digest(family)}


@each_family
def test_sparse_rows_in_any_order_give_the_dense_bytes(family):
    dense = np.where(np.abs(ROWS) > 1.5, ROWS, 0)
    dense[5] = 0
    entries = scipy.sparse.coo_array(dense)
    order = np.random.default_rng(2).permutation(entries.nnz)
    shuffled = scipy.sparse.coo_array(
        (entries.data[order], (entries.row[order], entries.col[order])), dense.shape
    )
    forms = [shuffled, scipy.sparse.csr_matrix(dense), scipy.sparse.csc_array(dense.astype(np.float64))]
    assert {digest(family, form) for form in forms} == {digest(family, dense)}


@each_family
def test_a_matrix_made_in_blocks_gives_the_bytes_of_a_kept_one(family, monkeypatch):
    rows = np.random.default_rng(3).standard_normal((5, 20011)).astype(np.float32)
    kept = Projector(spec(family, 20011, 70))
    monkeypatch.setattr(integer_transform, "KEPT_NBYTES", 0)
    monkeypatch.setattr(sparse, "_KEPT_ENTRIES", 0)
    assert Projector(kept.spec).project(rows).tobytes() == kept.project(rows).tobytes()


@each_family
def test_threads_that_share_a_projector_agree(family):
    projector = Projector(spec(family, 301, 77))
    with ThreadPoolExecutor(6) as pool:
        found = set(pool.map(lambda _: hashlib.sha256(projector.project(ROWS)).hexdigest(), range(12)))
    assert found == {digest(family)}


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_blas_with_any_thread_count_agrees(threads, monkeypatch):
    expected = digest("gaussian")
    monkeypatch.setattr(integer_transform, "Product", BlasProduct)
    with threadpoolctl.threadpool_limits(threads):
        assert digest("gaussian") == expected


def test_a_pickle_holds_no_matrix_and_gives_the_same_bytes():
    projector = Projector(spec("orthogonal", 301, 77))
    expected = projector.project(ROWS).tobytes()
    pickled = pickle.dumps(projector)
    assert len(pickled) < 300
    assert pickle.loads(pickled).project(ROWS).tobytes() == expected


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.data())
def test_any_small_case_agrees_with_the_reference(data):
    family = data.draw(st.sampled_from(SEEDED))
    input_dim = data.draw(st.integers(1, 100))
    output_dim = data.draw(st.integers(1, min(input_dim, 40)))
    options = {}
    if family != "cauchy":
        options = data.draw(st.sampled_from([{}, {"metric": "cosine"}]))
        options = options | data.draw(
            st.sampled_from([{}, {}, *({"output_type": t} for t in ("float16", "int8", "bits"))])
        )
    canonical = spec(family, input_dim, output_dim, data.draw(st.integers(0, 2**128)), **options)
    values = data.draw(st.sampled_from([st.floats(-1, 1, width=32), st.floats(width=32, allow_nan=False)]))
    row = data.draw(st.lists(values, min_size=input_dim, max_size=input_dim))
    try:
        expected = Reference(canonical).project(row)
    except Refused:
        with pytest.raises(InvalidBatch):
            Projector(canonical).project(row)
    else:
        assert Projector(canonical).project(row).tobytes() == expected


@cache
def cancelling_case():
    """A spec, a row whose sum passes 2**53 on its way, and the one value of its sketch."""
    input_dim = 400_000
    slow = Reference(spec("gaussian", input_dim, 1))
    weights = [slow.weight(0, i) for i in range(input_dim)]
    # The first half climbs as steeply as it can, and the second comes back to within a few thousand of zero.
    row, total, peak = [], 0, 0
    for i, weight in enumerate(weights):
        wanted = 2**24 * weight if i < 180_000 else -total // (weight or 1)
        row.append(max(1 - 2**24, min(2**24 - 1, wanted)))
        total += row[-1] * weight
        peak = max(peak, total)
    row[-1] += 1
    total += weights[-1]
    assert peak > 2**53
    assert 0 < abs(total) < 2**20
    running = np.cumsum(np.array(row, dtype=np.float64) * weights)
    assert running[-1] != total, "plain float64 must get this row wrong"
    return slow.spec, row, total / 4096


@each_product
def test_a_sum_that_passes_2_to_the_53_and_cancels_is_exact(product, monkeypatch):
    monkeypatch.setattr(integer_transform, "Product", product)
    canonical, row, value = cancelling_case()
    for batch in (np.array([row]), scipy.sparse.csr_array([row])):
        assert Projector(canonical).project(batch).tolist() == [[value]]


@each_product
@pytest.mark.parametrize("weight", [32767, -32767, 4096, 1])
def test_the_largest_terms_do_not_overflow_the_products(product, weight):
    columns = 40_001
    rows = np.array([[2**24 - 1], [1 - 2**24], [2**24 - 2049], [2047 - 2**24]], dtype=np.float32).repeat(
        columns, 1
    )
    rows.setflags(write=False)
    sums = product.new_sums(4, 3)
    product(np.full((columns, 3), weight, dtype=np.int16)).add_to(sums, rows, np.ones(4), 0)
    assert sums[:4, :3].tolist() == [[int(value) * weight * columns] * 3 for value in rows[:, 0]]


@pytest.mark.parametrize("name", selftest.KNOWN_ANSWERS)
def test_the_known_answers_are_the_reference_s(name):
    projector = selftest.known_projector(name)
    slow = Reference(projector.spec.to_dict(), projector.parts)
    sketches = b"".join(slow.project(row) for row in selftest.known_rows().tolist())
    assert hashlib.sha256(sketches).hexdigest()[:16] == selftest.KNOWN_ANSWERS[name]


def test_the_known_answer_check_catches_a_kernel_that_is_one_bit_off(monkeypatch):
    selftest.check_known_answers()
    finish = integer_transform.exact.finish

    def one_bit_off(*arguments):
        finish(*arguments)
        arguments[-1].view(np.int32)[-1, -1] ^= 1

    monkeypatch.setattr(integer_transform.exact, "finish", one_bit_off)
    monkeypatch.setattr(selftest, "_passed", set())
    with pytest.raises(VerificationFailed, match="gaussian"):
        selftest.check_known_answers()
    with pytest.raises(VerificationFailed, match="orthogonal"):
        selftest.check_default_family()


def test_a_projector_is_checked_by_the_answers_of_its_own_kernels(monkeypatch):
    monkeypatch.setattr(selftest, "_passed", set())
    monkeypatch.setitem(selftest.KNOWN_ANSWERS, "trellis 2", "wrong")
    selftest.check_known_answers(selftest.kernels_of(Projector(spec("sparse", 20, 16))))
    assert {name for name, _ in selftest._passed} == {"sparse", "float16"}
    with pytest.raises(VerificationFailed, match="trellis 2"):
        selftest.check_known_answers(
            selftest.kernels_of(Projector(spec("sparse", 20, 16, output_type="trellis")))
        )


CHILD = """
import threadpoolctl
from isosketch.sketch import selftest
from isosketch.sketch.kernels import compile
from tests.sketch import test_same_bytes, test_vectors
selftest.check_known_answers()
for item in test_vectors.VECTORS["projections"]:
    test_vectors.test_projections_have_the_published_bytes(item)
blas = {pool.get("architecture") for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}
print(compile.AVX2, compile.AVX512, blas.pop(), *map(test_same_bytes.digest, test_same_bytes.SEEDED))
"""


def run_child(**environment):
    root = Path(__file__).parents[2]
    done = subprocess.run(
        [sys.executable, "-c", CHILD], env=os.environ | environment, cwd=root, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    avx2, avx512, blas, *digests = done.stdout.split()
    assert digests == [digest(family) for family in SEEDED]
    return avx2, avx512, blas


@on_x86
def test_no_simd_on_three_blas_kernels_gives_the_same_bytes():
    cores = ["Prescott", "Nehalem", "Haswell"] if AVX2 else ["Prescott", "Nehalem"]
    ran = [
        run_child(
            NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="", OPENBLAS_CORETYPE=core, OPENBLAS_NUM_THREADS="2"
        )
        for core in cores
    ]
    assert {(avx2, avx512) for avx2, avx512, _ in ran} == {("False", "False")}
    assert len({blas for *_, blas in ran}) == len(cores) or sys.platform == "darwin"


SEARCH = """
import hashlib
from isosketch import Projector, sample
for bits in (0.5, 2, 3, 4):
    spec = {"family": "hadamard", "output_dim": 301, "output_type": "trellis", "bits_per_dim": bits}
    projector, rows = Projector(spec | {"input_dim": 384, "seed": 1}), sample.load()[:50]
    codes = projector.project(rows)
    estimate = projector.distances(rows[:7], codes).estimate
    print(hashlib.sha256(codes.tobytes() + estimate.round(9).tobytes()).hexdigest())
"""


@on_x86
def test_every_instruction_set_gives_the_same_codes_and_distances():
    cpus = [{}, {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}]
    if AVX512:
        cpus.append({"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"})
    if BYTE_PERMUTES:
        cpus.append(
            {"NUMBA_CPU_NAME": "skylake-avx512", "NUMBA_CPU_FEATURES": "+avx,+avx2,+avx512f,+avx512bw"}
        )
    printed = {subprocess.check_output([sys.executable, "-c", SEARCH], env=os.environ | cpu) for cpu in cpus}
    assert len(printed) == 1


@pytest.mark.skipif(not AVX2, reason="needs a CPU with AVX2")
def test_avx2_alone_gives_the_same_bytes():
    assert run_child(NUMBA_CPU_NAME="haswell", NUMBA_CPU_FEATURES="+avx,+avx2,+fma")[:2] == ("True", "False")
