"""The moment bound of the family sparse, against enumeration and against the real matrices."""

import math
from itertools import product

import numpy as np
import pytest
from scipy import stats

from isosketch.analysis.theory.bounds import BoundParams, log_failure
from isosketch.analysis.theory.moments import HIGHEST_ORDER, moment_bounds, pairing_ratios
from tests.analysis.cases import projector


def test_the_most_even_split_has_the_largest_ratio_of_pairings():
    normal_moments = np.array([math.prod(range(1, 2 * n, 2)) for n in range(HIGHEST_ORDER + 1)], dtype=object)
    hermite = [[1], [0, 1]]
    for n in range(1, 2 * HIGHEST_ORDER):
        hermite.append([a - n * b for a, b in zip([0, *hermite[n]], [*hermite[n - 1], 0, 0], strict=True)])
    in_squares = [np.array(coefficients[::2], dtype=object) for coefficients in hermite[::2]]
    largest = np.zeros_like(pairing_ratios())

    def split(polynomial, divisor, edges, count, smallest):
        ratio = polynomial @ normal_moments[: edges + 1] / divisor
        largest[edges, count] = max(largest[edges, count], ratio if count else 0)
        for size in range(smallest, HIGHEST_ORDER - edges + 1):
            longer = np.convolve(polynomial, in_squares[size])
            split(longer, divisor * normal_moments[size], edges + size, count + 1, size)

    split(in_squares[0], 1, 0, 0, 1)
    assert np.array_equal(largest, pairing_ratios())
    assert largest[6, 2:7] == pytest.approx([3.2, 64, 848 / 3, 1248, 6040])


@pytest.mark.parametrize("vector", [[1, 1], [1, 1, 1], [1, 1, 1, 1, 1], [3, 2, 1, 1, 0.5]])
@pytest.mark.parametrize("sizes", [(1,), (3,), (1, 2), (2, 2)])
def test_no_exact_moment_exceeds_its_bound(vector, sizes):
    unit, errors = np.array(vector) / np.linalg.norm(vector), np.zeros(1)
    for size in sizes:
        columns = np.array(list(product(np.vstack([np.eye(size), -np.eye(size)]), repeat=len(unit))))
        errors = np.add.outer(errors, (np.square(unit @ columns).sum(axis=1) - 1) / len(sizes)).ravel()
    errors, counts = np.unique(errors.round(12), return_counts=True)
    exact = counts @ errors[:, None] ** np.arange(HIGHEST_ORDER + 1) / counts.sum()
    bounds = moment_bounds(sum(sizes), len(sizes))
    assert (exact <= bounds + 1e-9).all()
    assert exact[2] == pytest.approx(bounds[2] * (1 - (unit**4).sum()))


def test_no_real_matrix_beats_the_moment_bound_and_a_wrong_dimension_would_be_noticed():
    vectors = (np.arange(64) < np.array([2, 3, 4, 8, 64])[:, None]).astype(np.float32)
    sketches = np.array([projector(64, 64, "sparse", seed).project(vectors) for seed in range(2000)])
    errors = np.square(sketches).sum(axis=2) / vectors.sum(axis=1) - 1
    assert moment_bounds(64, 8)[[2, 4, 6]] == pytest.approx([0.03125, 0.003580729, 0.000831604])
    assert 0.7 < (errors**4).mean(axis=0).max() / moment_bounds(64, 8)[4] < 1.1

    def chance_of_so_many(output_dim):
        bound = math.exp(log_failure(BoundParams("chebyshev-sparse", 64, output_dim, 8), 0.6, 1.4))
        return stats.binom.sf((np.abs(errors) > 0.4).sum(axis=0).max() - 1, len(errors), bound)

    assert chance_of_so_many(64) > 0.5
    assert chance_of_so_many(400) < 1e-4
