import os
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from isosketch import Projector
from isosketch.batch import sparse_batch
from isosketch.errors import DamagedRecord, InvalidBatch, InvalidOption, InvalidSpec, LimitExceeded
from isosketch.sketch.families import FAMILIES, orthogonal
from isosketch.sketch.kernels import exact
from isosketch.sketch.stored import StoredMatrix
from tests.sketch.specs import SEEDED, chain, spec, stored_matrix

each_family = pytest.mark.parametrize("family", SEEDED)
ROWS = np.random.default_rng(0).standard_normal((60, 90)).astype(np.float32)


@each_family
@pytest.mark.parametrize("scale", [1, 1e-40, 1e30])
def test_a_sketch_is_the_matrix_times_the_vector(family, scale):
    projector, rows = Projector(spec(family, 90, 30)), (ROWS * np.float64(scale)).astype(np.float32)
    exact = rows.astype(np.float64) @ projector.matrix().T
    assert abs(projector.project(rows) - exact).max() <= 1e-6 * abs(exact).max() + 1e-45


def test_values_near_1e37_are_projected_or_refused_for_overflow():
    projector = Projector(spec("orthogonal", 90, 2))
    assert projector.project(ROWS[0] * 1e37) == pytest.approx(projector.project(ROWS[0]) * 1e37, rel=1e-5)
    with pytest.raises(InvalidBatch, match="row 1: its sketch overflows float32"):
        projector.project([ROWS[0], np.sign(projector.matrix()[0]) * 1e37])


@each_family
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1e39])
@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_a_value_that_is_not_finite_is_named_by_its_place(family, value, form):
    rows = ROWS.astype(np.float64)
    rows[50, 89] = value
    with pytest.raises(InvalidBatch, match="row 50, column 89") as caught:
        Projector(spec(family, 90, 30)).project(form(rows))
    assert caught.value.context == {"row": 50, "column": 89}


@pytest.mark.parametrize(
    ("vectors", "message"),
    [
        ([[1, 2]], "rows have 2 values; expected input_dim 3"),
        ([[1, 2, 3], [1, 2]], "row 1: found 2 values; expected 3"),
        ([[1, 2, [3]]], "nested"),
        ([["1", "2", "3"]], "expected real numbers"),
        ([[1, None, 3]], "expected real numbers"),
        ([[1, True, 3]], "row 0, column 1: found True"),
        (np.ones((1, 3), dtype=bool), "expected real numbers"),
        (np.ones((1, 3), dtype=complex), "expected real numbers"),
        (np.ones((1, 1, 3)), r"shape \(1, 1, 3\)"),
        (np.ma.masked_equal([[1, 2, 3]], 2), "masked"),
        (None, "expected a vector.*found a NoneType"),
        ("vectors.npy", "found a str"),
        (pd.Series([[1, 2, 3], None]), "row 1: found a NoneType"),
        (pd.DataFrame([[1, None, 3]], dtype="Float64"), "expected real numbers|column 1"),
        (
            scipy.sparse.coo_array(([1, 2], ([1, 1], [2, 2])), shape=(2, 3)),
            "row 1, column 2: index 2 is repeated",
        ),
    ],
)
def test_a_bad_batch_is_refused_with_its_cause(vectors, message):
    with pytest.raises(InvalidBatch, match=message):
        Projector(spec("gaussian", 3, 2)).project(vectors)


@each_family
def test_shapes_follow_the_input(family):
    projector = Projector(spec(family, 90, 30))
    empties = [[], ROWS[:0], scipy.sparse.csr_array((0, 90))]
    assert [projector.project(empty).shape for empty in empties] == [(0, 30)] * 3
    assert (projector.project(ROWS[0]).shape, projector.project(ROWS[:1]).shape) == ((30,), (1, 30))
    assert projector.project(scipy.sparse.coo_array(ROWS[0])).shape == (30,)


def test_the_input_is_left_as_it_was():
    rows = scipy.sparse.csr_array(([3.0, 4.0], [2, 0], [0, 2]), shape=(1, 3), dtype=np.float32)
    Projector(spec("gaussian", 3, 2, metric="cosine")).project(rows)
    assert (rows.data.tolist(), rows.indices.tolist(), rows.data.flags.writeable) == ([3, 4], [2, 0], True)


@pytest.mark.parametrize("family", [name for name in SEEDED if FAMILIES[name].by_column])
def test_memory_follows_the_non_zeros_and_not_the_width(family):
    generator = np.random.default_rng(0)
    indices = generator.choice(10**9, 20_000, replace=False)
    rows = sparse_batch(np.arange(201) * 100, indices, generator.standard_normal(20_000), 10**9)
    projector = Projector(spec(family, 10**9, 256))
    projector.project(rows[:1])
    tracemalloc.start()
    sketches = projector.project(rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6
    expected = rows.data[-100:] @ projector.columns(rows.indices[-100:])
    assert abs(sketches[-1] - expected).max() < 1e-6 * abs(expected).max()


def test_concurrent_first_calls_make_the_matrix_once(monkeypatch):
    made, make = [], orthogonal.reflections.orthonormalize
    monkeypatch.setattr(orthogonal.reflections, "orthonormalize", lambda *given: made.append(make(*given)))
    projector = Projector(spec("orthogonal", 900, 300))
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(projector.project, np.ones((8, 900))))
    assert len(made) == 1


def test_a_checkpoint_stops_long_work_and_leaves_the_projector_whole():
    def stop():
        raise TimeoutError

    projector, rows = Projector(spec("gaussian", 9000, 30)), np.ones((600, 9000))
    with pytest.raises(TimeoutError):
        projector.project(rows, stop)
    assert projector.project(rows).tobytes() == Projector(projector.spec).project(rows).tobytes()


@pytest.mark.parametrize(("output_type", "error"), [("float32", 1e-6), ("float16", 3e-4), ("int8", 0.003)])
def test_cosine_sketches_decode_to_unit_vectors(output_type, error):
    projector = Projector(spec("orthogonal", 90, 30, metric="cosine") | {"output_type": output_type})
    plain = Projector(spec("orthogonal", 90, 30)).project(ROWS)
    sketches = projector.project(ROWS * 1000)
    assert (sketches.dtype, sketches[0].nbytes) == (
        projector.spec.codec.dtype,
        projector.spec.codec.row_nbytes,
    )
    assert (
        abs(projector.spec.codec.decode(sketches) - plain / np.linalg.norm(plain, axis=1)[:, None]).max()
        < error
    )


def test_bits_decode_to_the_signs():
    projector = Projector(spec("orthogonal", 90, 30, output_type="bits"))
    signs = np.sign(Projector(spec("orthogonal", 90, 30)).project(ROWS))
    assert np.array_equal(projector.spec.codec.decode(projector.project(ROWS)), signs)


def test_a_stored_matrix_agrees_with_float64_to_a_millionth():
    weights, offset = ROWS[:20] * np.logspace(-9, 9, 20, dtype=np.float32)[:, None], np.logspace(-9, 9, 20)
    projector = Projector(*stored_matrix(weights.tolist(), offset))
    exact = ROWS.astype(np.float64) @ weights.T + offset
    assert (abs(projector.project(ROWS) - exact) < 1e-6 * abs(exact).max(axis=0)).all()


def test_a_chain_gives_the_bytes_of_its_stages_in_turn():
    fitted, parts = stored_matrix(ROWS[:40].tolist(), np.arange(40))
    projector = Projector(*chain([fitted, spec("sparse", 40, 70), spec("hadamard", 70, 9)], parts))
    stepwise = ROWS
    for stage in projector.stages:
        stepwise = Projector(stage.spec, stage.parts).project(stepwise)
    assert projector.project(ROWS).tobytes() == stepwise.tobytes()
    assert ROWS @ projector.matrix().T + projector.offset() == pytest.approx(stepwise, abs=1e-3)


def test_a_missing_part_is_named():
    canonical, _ = stored_matrix([[1, 2]], [0])
    with pytest.raises(InvalidSpec, match=canonical["matrix"]):
        Projector(canonical)


@pytest.mark.parametrize(
    "damage", [lambda b: b[:-1], lambda b: b[1:], lambda b: b[:8] + b"\2" + b[9:], lambda b: b""]
)
def test_a_damaged_stored_matrix_is_refused(damage):
    with pytest.raises(DamagedRecord):
        StoredMatrix.from_bytes(damage(StoredMatrix(ROWS, np.zeros(60)).to_bytes()))


@pytest.mark.parametrize("indices", [[-1], [90], [0.5]])
def test_columns_outside_the_matrix_are_refused(indices):
    with pytest.raises(InvalidOption, match="0 to 89"):
        Projector(spec("gaussian", 90, 3)).columns(indices)


def test_the_library_loads_no_server_code():
    program = (
        "import sys, isosketch; isosketch.Projector, isosketch.Client;"
        "print([name for name in ('fastapi', 'starlette', 'uvicorn', 'redis') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "[]\n"


def test_kernels_compile_where_no_cache_can_be_written():
    program = "import isosketch; print(isosketch.Projector(%r).project([3]))" % spec("sparse", 1, 1)  # noqa: UP031
    # With this locator alone, numba finds no directory for its cache, as on a read-only install.
    environment = os.environ | {
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
        "NUMBA_CACHE_DIR": "",
    }
    assert (
        subprocess.check_output([sys.executable, "-c", program], env=environment, text=True).strip("[-]\n")
        == "3."
    )


def test_a_row_with_more_terms_than_a_sum_can_hold_is_refused(monkeypatch):
    monkeypatch.setattr(exact, "MAX_TERMS", 5)
    rows, projector = np.tri(2, 9, 4), Projector(spec("gaussian", 9, 2))
    for form in (np.array, scipy.sparse.csr_array):
        assert projector.project(form(rows[:1])).shape == (1, 2)
        with pytest.raises(LimitExceeded, match="row 1: found more than 5"):
            projector.project(form(rows))


@pytest.mark.parametrize("count", [1, 5])
def test_pandas_columns_of_vectors_and_nullable_frames_are_rows(count):
    projector, rows = Projector(spec("gaussian", 90, 3)), ROWS[:count]
    for form in (pd.Series(list(rows)), pd.Series(rows.tolist()), pd.DataFrame(rows).astype("Float64")):
        assert np.array_equal(projector.project(form), projector.project(rows))
    assert projector.project(pd.Series(ROWS[0])).shape == (3,)
