"""The bounds on cosine distances and on sign bits, against exact values and against the real matrices."""

import math
from functools import cache

import numpy as np
import pytest
from scipy import integrate, special, stats

from isosketch.analysis.theory import angles
from isosketch.analysis.theory.bounds import BoundParams
from isosketch.analysis.theory.guarantee import bound_params
from tests.analysis.cases import projector

SEEDS = 1500
ANGLES = np.array([0.003, 0.3, np.pi / 2, 3.0])


def rows_at_angles(input_dim):
    """A one-hot row, then a row at each of ANGLES from it."""
    rows = np.zeros((len(ANGLES) + 1, input_dim))
    rows[:, 0], rows[1:, 1:] = np.cos([0, *ANGLES]), np.sin(ANGLES)[:, None] / math.sqrt(input_dim - 1)
    return rows


@cache
def simulated(family, input_dim, output_dim):
    """The bound's parameters, and the unit sketches of `rows_at_angles` under each seed."""
    made = [projector(input_dim, output_dim, family, seed, metric="cosine") for seed in range(SEEDS)]
    rows = rows_at_angles(input_dim)
    return bound_params(made[0].spec), np.array([one.project(rows) for one in made], dtype=np.float64)


def beaten(failures, bound):
    return stats.binom.sf(np.max(failures) - 1, SEEDS, bound) < 1e-4


def test_the_cosine_lemma_holds_for_every_map_of_a_plane_and_every_angle():
    generator = np.random.default_rng(0)
    p, m = generator.normal(size=(2, 200_000, 2)) * np.exp(generator.normal(size=(2, 200_000, 1)))
    half = generator.uniform(0.01, np.pi / 2, (200_000, 1))
    a, b = (np.cos(half) * p + sign * np.sin(half) * m for sign in (1, -1))
    chords = a / np.linalg.norm(a, axis=1, keepdims=True) - b / np.linalg.norm(b, axis=1, keepdims=True)
    ratios = np.vecdot(chords, chords) / (4 * np.sin(half[:, 0]) ** 2)
    area = np.square(p[:, 0] * m[:, 1] - p[:, 1] * m[:, 0])
    assert (ratios / np.minimum(1, area / np.vecdot(p, p) ** 2)).min() == pytest.approx(1, abs=1e-5)
    assert (ratios / np.maximum(1, np.vecdot(m, m) ** 2 / area)).max() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(("shape", "eps"), [(("gaussian", 8, 64), 0.5), (("orthogonal", 64, 32), 0.4)])
def test_real_matrices_come_close_to_the_cosine_bound_and_a_wrong_dimension_would_be_noticed(shape, eps):
    params, sketches = simulated(*shape)
    ratios = np.square(sketches[:, 1:] - sketches[:, :1]).sum(axis=2) / (2 - 2 * np.cos(ANGLES))
    failures = (np.abs(ratios - 1) > eps).sum(axis=0)
    bound = math.exp(angles.log_cosine_failure(params, 1 - eps, 1 + eps, 0))
    assert 0.6 * bound < failures.max() / SEEDS < bound
    wrong = params._replace(output_dim=2 * params.output_dim)
    assert beaten(failures, math.exp(angles.log_cosine_failure(wrong, 1 - eps, 1 + eps, 0)))


@pytest.mark.parametrize(
    ("input_dim", "output_dim", "limit"), [(768, 256, 0.8), (3072, 1651, 0.77), (768, 760, 0.9), (9, 2, 0.3)]
)
def test_the_upper_sum_lies_a_little_above_the_integral(input_dim, output_dim, limit):
    kept, lost = output_dim / 2, (input_dim - output_dim) / 2
    law = stats.beta(kept, lost)
    grid = np.linspace(max(law.mean() - 9 * law.std(), 0), min(law.mean() + 20 * law.std(), 1), 20_001)
    true = integrate.simpson(law.pdf(grid) * special.betainc(kept - 0.5, lost, limit * grid), x=grid)
    assert true < angles.orthogonal_tail(input_dim, output_dim, math.sqrt(limit), 0) < 1.2 * true


def test_a_cosine_eps_finer_than_the_grid_is_never_proved():
    for params in (BoundParams("chi-square", 100, 10**10), BoundParams("beta", 100, 100)):
        assert angles.log_cosine_failure(params, 1 - 1e-4, 1 + 1e-4, 0) == 0
        assert angles.log_cosine_failure(params, 0.98, 1.02, 0) < -2


def differing_bits(sketches):
    return ((sketches[:, 1:] > 0) != (sketches[:, :1] > 0)).sum(axis=2)


@pytest.mark.parametrize("shape", [("gaussian", 8, 64), ("sphere", 3, 64), ("orthogonal", 64, 32)])
def test_no_real_matrix_beats_the_bound_on_bits(shape):
    params, sketches = simulated(*shape)
    errors = np.abs(np.pi * differing_bits(sketches) / params.output_dim - ANGLES)
    for delta in (0.5, 0.1):
        assert not beaten((errors > angles.bits_angle_error(params, 2, delta)).sum(axis=0), delta)
    wrong = params._replace(input_dim=10**4, output_dim=10 * params.output_dim)
    assert beaten((errors > angles.bits_angle_error(wrong, 2, 0.1)).sum(axis=0), 0.1)


def test_each_tail_of_orthogonal_bits_is_within_twice_that_of_the_binomial():
    counts, limits = differing_bits(simulated("orthogonal", 64, 32)[1]), np.arange(33)
    factor = 1 / special.betainc(32, 31.5, 0.5)
    assert factor == pytest.approx(2.1061, abs=1e-4)
    for found, angle in zip(counts.T[1:], ANGLES[1:], strict=True):
        law = stats.binom(32, angle / np.pi)
        assert found.mean() == pytest.approx(law.mean(), abs=0.25)
        for seen, tails in (
            (found[:, None] > limits, law.sf(limits)),
            (found[:, None] <= limits, law.cdf(limits)),
        ):
            assert stats.binom.sf(seen.sum(axis=0) - 1, SEEDS, np.minimum(factor * tails, 1)).min() > 1e-4


def test_the_allowance_for_flipped_signs_covers_its_formula():
    step, limit = 2.0**-12, 2.4 * 2.0**-12
    one_vector = limit * math.sqrt(2 / math.pi) + 2 * math.exp(-2 * (limit / step) ** 2)
    assert 0.99 * angles._SIGN_FLIPS < 2 * one_vector < angles._SIGN_FLIPS
