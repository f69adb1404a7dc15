import numpy as np
import pytest
import scipy.sparse

from isosketch import Projector
from isosketch.analysis.fits import fit
from isosketch.errors import InvalidInput
from isosketch.linalg import randomized_svd, sketch_rows, solve_sketch
from isosketch.models.operations import FitOptions
from tests.support import needs


def spec(input_dim, output_dim, family="gaussian", seed=1, **fields):
    return {"family": family, "input_dim": input_dim, "output_dim": output_dim, "seed": seed} | fields


def with_spectrum(singular, height=150):
    rng, width = np.random.default_rng(0), len(singular)
    left, right = (np.linalg.qr(rng.normal(size=(size, width))).Q for size in (height, width))
    return left * singular @ right.T


def error(matrix, factors):
    u, s, vt = factors
    return np.linalg.norm(matrix - u * s @ vt)


@pytest.mark.parametrize("power_iterations", [0, 1, 3])
def test_the_svd_is_as_accurate_as_scikit_learns(power_iterations):
    peer = needs.module("sklearn.utils.extmath").randomized_svd
    singular = 1 / np.sqrt(np.arange(1, 101))
    matrix, best = with_spectrum(singular), np.linalg.norm(singular[10:])
    ours, theirs = [], []
    for seed in range(30):
        found = randomized_svd(matrix, spec(100, 20, seed=seed), 10, power_iterations=power_iterations)
        ours.append(error(matrix, found) - best)
        theirs.append(error(matrix, peer(matrix, 10, n_iter=power_iterations, random_state=seed)) - best)
    assert 0 < np.mean(ours) < 1.3 * np.mean(theirs)


def test_the_error_before_truncation_is_within_the_expected_bound():
    singular = 1 / np.arange(1, 101)
    matrix = with_spectrum(singular)
    found = [randomized_svd(matrix, spec(100, 15, seed=seed), 15, power_iterations=0) for seed in range(30)]
    assert np.mean([error(matrix, one) ** 2 for one in found]) <= (1 + 10 / (5 - 1)) * np.sum(
        singular[10:] ** 2
    )


def test_many_power_iterations_keep_the_small_singular_values():
    singular = 0.1 ** np.arange(30.0)
    found = randomized_svd(with_spectrum(singular), spec(30, 14), 9, power_iterations=30)
    np.testing.assert_allclose(found.s, singular[:9], rtol=1e-6)
    np.testing.assert_allclose(found.u.T @ found.u, np.eye(9), atol=1e-12)


@pytest.mark.parametrize("family", ["gaussian", "hadamard", "sparse"])
@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_matrix, scipy.sparse.coo_array])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("height", [6, 200])
def test_a_matrix_of_low_rank_is_recovered_in_its_own_precision(family, form, dtype, height):
    rng = np.random.default_rng(0)
    matrix = (rng.normal(size=(height, 4)) @ rng.normal(size=(4, 80))).astype(dtype)
    found = randomized_svd(form(matrix), spec(80, 14, family), 4)
    assert [part.dtype for part in found] == [dtype] * 3
    assert error(matrix, found) < 100 * np.finfo(dtype).eps * np.linalg.norm(matrix)


@pytest.mark.parametrize("family", ["gaussian", "sparse", "hadamard", "orthogonal"])
@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_the_parties_sketches_add_up_to_the_projection_of_the_whole(family, form):
    rows, shared = np.random.default_rng(0).normal(size=(300, 5)), spec(300, 40, family)
    parts = [
        sketch_rows(form(rows[a:b]), shared, offset=a) for a, b in [(0, 7), (7, 7), (7, 200), (200, 300)]
    ]
    expected = Projector(shared).project(rows.T).T
    np.testing.assert_allclose(sum(parts), expected, atol=1e-5)
    np.testing.assert_allclose(sketch_rows(form(rows), shared), expected, atol=1e-5)


def test_rows_may_sit_at_the_end_of_the_widest_projection():
    shared, last = Projector(spec(2**32, 16, "sparse")), 2**32 - 1
    assert (sketch_rows([[2.0]], shared, offset=last) == 2 * shared.columns([last]).T).all()


def test_the_squared_residual_grows_as_the_theory_says():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(200, 6)) * rng.lognormal(size=(200, 1))
    matrix, target = rows[:, :5], rows[:, 5]
    solutions = np.array([solve_sketch(sketch_rows(rows, spec(200, 20, seed=seed))) for seed in range(1000)])
    growth = np.square(solutions @ matrix.T - target).sum(axis=1) / np.linalg.lstsq(matrix, target)[1][0]
    # The standard error is 0.01, so the common misquotation 1 + r/k = 1.25 would fail.
    assert growth.mean() == pytest.approx(1 + 5 / (20 - 5 - 1), abs=0.03)


def test_an_ill_conditioned_problem_keeps_float64_precision():
    matrix, expected = np.vander(np.linspace(0, 1, 2000), 12), np.arange(12.0)
    sketch = sketch_rows(np.column_stack([matrix, matrix @ expected]), spec(2000, 200, "sparse"))
    np.testing.assert_allclose(solve_sketch(sketch), expected, atol=1e-5)


ROWS = np.arange(30.0).reshape(10, 3)
WITH_NAN = np.where(ROWS == 7, np.nan, ROWS)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sketch_rows(ROWS, spec(12, 4), offset=3), "offset must be a whole number from 0 to 2"),
        (lambda: sketch_rows(ROWS, spec(12, 4), offset=-1), "offset"),
        (lambda: sketch_rows(ROWS, spec(9, 4)), "10 rows"),
        (lambda: sketch_rows(ROWS, {"input_dim": 10, "output_dim": 4}), "has no seed"),
        (lambda: sketch_rows(ROWS, spec(10, 4, metric="cosine")), "metric euclidean"),
        (lambda: sketch_rows(ROWS[0], spec(10, 4)), "shape"),
        (lambda: sketch_rows(WITH_NAN, spec(10, 4, "sparse")), "^row 2, column 1: found nan"),
        (lambda: sketch_rows(WITH_NAN, spec(10, 4, "orthogonal")), "^row 2, column 1: found nan"),
        (lambda: randomized_svd(WITH_NAN, spec(3, 2), 1), "^row 2, column 1: found nan"),
        (lambda: randomized_svd(ROWS, spec(10, 2), 1), "3 columns; expected input_dim 10"),
        (lambda: randomized_svd(ROWS, spec(3, 2), 3), "rank must be a whole number from 1 to 2"),
        (lambda: randomized_svd(ROWS * 1j, spec(3, 2), 1), "real numbers"),
        (lambda: solve_sketch(ROWS.T), "3 × 10"),
    ],
)
def test_a_call_that_would_give_a_wrong_answer_is_refused(call, message):
    with pytest.raises(InvalidInput, match=message):
        call()


def test_a_projection_that_centres_is_refused_because_it_is_not_linear():
    centring = Projector(*fit(ROWS.astype(np.float32), FitOptions(method="pca", output_dim=1)))
    with pytest.raises(InvalidInput, match="subtracts a mean"):
        sketch_rows(ROWS.T, centring)
