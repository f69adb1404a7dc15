"""Each bound against arbitrary precision, and against the real matrices where failures are common."""

import math
from functools import cache

import mpmath
import numpy as np
import pytest
from scipy import stats
from scipy.linalg import hadamard
from scipy.spatial.distance import pdist

from isosketch.analysis.estimators import estimate_l1
from isosketch.analysis.theory import bounds, sets
from isosketch.analysis.theory.bounds import BoundParams, log_beta_tails, log_chi_square_tails, log_failure
from isosketch.analysis.theory.guarantee import (
    RatioInterval,
    bound_params,
    least_dimension,
    log_any_pair_fails,
    probability,
)
from isosketch.analysis.width import mean_width
from isosketch.models.dimension import SparseVectors, Subspace, Union, Width
from tests.analysis.cases import chain, normal_rows, projector

DIM = 80
SEEDS = 1200


def hard_vectors():
    """One-hot, two-hot, flat, Walsh and ordinary vectors."""
    eye = np.eye(DIM)
    walsh = np.tile(hadamard(16)[5], DIM // 16)
    return np.array(
        [eye[0], eye[-1], eye[0] + eye[1], eye[0] - eye[16], np.ones(DIM), walsh, *normal_rows(1, DIM)]
    )


@cache
def simulated(family, output_dim):
    """The bound's parameters, and the ratio of each hard vector under each seed."""
    vectors = hard_vectors()
    sketches = np.array([projector(DIM, output_dim, family, seed).project(vectors) for seed in range(SEEDS)])
    if family == "cauchy":
        ratios = estimate_l1(sketches, np.zeros(output_dim)) / np.abs(vectors).sum(axis=1)
    else:
        ratios = np.square(sketches).sum(axis=2) / np.square(vectors).sum(axis=1)
    return bound_params(projector(DIM, output_dim, family).spec), ratios


def beaten(failures, trials, log_bound):
    return stats.binom.sf(np.max(failures) - 1, trials, math.exp(log_bound)) < 1e-4


@pytest.mark.parametrize("eps", [0.3, 0.5, 0.8])
@pytest.mark.parametrize(
    ("family", "output_dim"),
    [
        (family, 21)
        for family in ("gaussian", "orthogonal", "sphere", "rademacher", "achlioptas", "sparse", "hadamard")
    ]
    + [("cauchy", 21), ("cauchy", 20), ("hadamard", 60)],
)
def test_no_real_matrix_beats_its_bound(family, output_dim, eps):
    params, ratios = simulated(family, output_dim)
    assert not beaten((np.abs(ratios - 1) > eps).sum(axis=0), SEEDS, log_failure(params, 1 - eps, 1 + eps))


@pytest.mark.parametrize("family", ["gaussian", "orthogonal", "cauchy"])
def test_the_exact_bounds_are_tight_and_a_wrong_dimension_would_be_noticed(family):
    params, ratios = simulated(family, 21)
    failures = (np.abs(ratios - 1) > 0.4).sum(axis=0)
    assert failures.mean() / SEEDS == pytest.approx(math.exp(log_failure(params, 0.6, 1.4)), rel=0.15)
    assert beaten(failures, SEEDS, log_failure(params._replace(output_dim=31), 0.6, 1.4))


def test_the_hadamard_variance_is_within_its_bound():
    params, ratios = simulated("hadamard", 21)
    bound = math.exp(log_failure(params, 0.5, 1.5)) * 0.5**2
    assert 0.85 * bound < np.square(ratios - 1).mean(axis=0).max() < 1.15 * bound


def test_the_chernoff_bound_covers_a_one_hot_vector_where_the_chi_square_does_not():
    below = stats.binom.cdf(49, 300, 1 / 3)
    assert stats.chi2.cdf(150, 300) < below / 100
    assert below < math.exp(log_failure(BoundParams("chernoff", 10**6, 300), 0.5, 9)) < 100 * below


@pytest.mark.parametrize(("freedom", "eps"), [(1, 0.9), (2716, 0.2), (3 * 10**5, 0.02), (10**8, 0.0012)])
def test_chi_square_tails_far_out_agree_with_arbitrary_precision(freedom, eps):
    with mpmath.workdps(40):
        shape = mpmath.mpf(freedom) / 2

        def density(x):
            return mpmath.exp(shape * (mpmath.log(shape * x) - x) - mpmath.loggamma(shape)) / x

        steps = np.geomspace(1e-3, 1e3, 30) / (freedom * eps)
        below = mpmath.quad(density, sorted({0, 1 - eps, *np.maximum(1 - eps - steps, 0)}))
        true = float(mpmath.log(below + mpmath.quad(density, [1 + eps, *(1 + eps + steps)])))
    assert true - 1e-5 < log_chi_square_tails(freedom, np.array(1 - eps), np.array(1 + eps)) < true + 0.02


def test_beta_tails_far_out_agree_with_arbitrary_precision():
    with mpmath.workdps(60):
        inside = mpmath.betainc(478.5, 289.5, 0.7 * 957 / 1536, 1.3 * 957 / 1536, regularized=True)
        true = float(mpmath.log(1 - inside))
    assert true < -45
    assert log_beta_tails(1536, 957, np.array(0.7), np.array(1.3)) == pytest.approx(true, abs=1e-8)


def test_clipping_moves_an_entry_by_less_than_is_allowed_for():
    square = 2 * mpmath.quad(lambda x: (x - 7.999) ** 2 * mpmath.npdf(x), [7.999, 8.5, 9, 10, 20])
    assert 0.9 * bounds._ODD_SQUARE < square < bounds._ODD_SQUARE


def test_an_eps_finer_than_the_grid_is_never_proved():
    maps = [BoundParams(basis, 100, 10**10) for basis in ("chi-square", "convex-order", "cauchy-median")]
    for params in [*maps, BoundParams("beta", 100, 100), BoundParams("chebyshev-hadamard", 100, 100)]:
        assert log_failure(params, 1 - 5e-5, 1 + 5e-5) == 0
        assert log_failure(params, 0.99, 1.01) < -0.1


def test_a_shown_probability_is_rounded_up_and_never_zero():
    assert probability(math.log(0.12345601)) == 0.123457
    assert probability(log_failure(BoundParams("chernoff", 9, 10**9), 0.5, 1.5)) > 0


def test_a_chain_stays_within_its_composed_bound():
    stages = [(projector(20, 150, seed=seed), projector(150, 90, "orthogonal", seed)) for seed in range(300)]
    ratios = np.array([np.square(chain(*pair).project(np.eye(20)[0])).sum() for pair in stages])
    bound = log_any_pair_fails(
        [bound_params(stage.spec) for stage in stages[0]], 2, RatioInterval.around(0.45)
    )
    assert math.exp(bound) < 0.2
    assert not beaten((np.abs(ratios - 1) > 0.45).sum(), 300, bound)


def test_normalised_sketches_stay_within_the_cosine_bound_where_the_plain_one_fails():
    rows, params = np.array([[1, 0], [1, 0.01]]), BoundParams("chi-square", 2, 200)
    sketches = [projector(2, 200, seed=seed, metric="cosine").project(rows) for seed in range(600)]
    ratios = np.ravel([pdist(pair, "cosine") for pair in sketches]) / pdist(rows, "cosine")
    assert beaten(
        (np.abs(ratios - 1) > 0.3).sum(), 600, log_any_pair_fails([params], 2, RatioInterval.around(0.3))
    )
    for eps in (0.3, 0.6, 0.9):
        bound = log_any_pair_fails([params], 2, RatioInterval.around(eps), cosine=True)
        assert not beaten((np.abs(ratios - 1) > eps).sum(), 600, bound)
    assert math.exp(bound) < 0.02


def test_the_cosine_argument_holds_for_every_map_of_a_plane():
    generator, eps = np.random.default_rng(0), 0.6
    maps = np.eye(2) + generator.uniform(-0.2, 0.2, (200_000, 2, 2))
    half = generator.uniform(0, np.pi / 2, (200_000, 1))
    one, other = np.hstack([np.cos(half), np.sin(half)]), np.hstack([np.cos(half), -np.sin(half)])
    five = [
        one,
        other,
        *(np.broadcast_to(v, one.shape) for v in ([0, 1.0], [0.5**0.5] * 2, [0.5**0.5, -(0.5**0.5)])),
    ]
    images = [np.einsum("nij,nj->ni", maps, vector) for vector in five]
    kept = np.all([np.abs(np.vecdot(image, image) - 1) <= eps / (2 + eps) for image in images], axis=0)
    units = [image / np.linalg.norm(image, axis=1, keepdims=True) for image in images[:2]]
    ratios = np.square(units[0] - units[1]).sum(axis=1) / np.square(one - other).sum(axis=1)
    assert 0.9 * eps < np.abs(ratios[kept] - 1).max() <= eps


@pytest.mark.parametrize(
    ("shape", "supports"),
    [
        (Subspace(kind="subspace", dim=12), [range(12)]),
        (Union(kind="union", dim=4, count=3), [range(8), range(4, 12), [0, 1, 2, 3, 8, 9, 10, 11]]),
        (SparseVectors(kind="sparse", nonzeros=2), [[i, j] for i in range(12) for j in range(i)]),
        (Width(kind="width", width=12**0.5), [range(12)]),
    ],
)
def test_a_whole_set_is_kept_at_the_planned_dimension_but_not_at_a_tenth(shape, supports):
    def failures(output_dim):
        matrices = np.array([projector(12, output_dim, seed=seed).matrix() for seed in range(40)])
        stretches = [np.linalg.svd(matrices[:, :, list(support)], compute_uv=False) for support in supports]
        return (np.abs(np.hstack(stretches) ** 2 - 1).max(axis=1) > 0.5).sum()

    planned = least_dimension(lambda trial: sets.keeps(shape, 12, trial, RatioInterval.around(0.5), 0.05))
    assert not beaten(failures(planned), 40, math.log(0.05))
    assert failures(planned // 10) > 15


def test_the_width_of_a_circle_is_the_mean_length_of_a_gaussian_in_its_plane():
    angles = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    circle = np.c_[np.cos(angles), np.sin(angles), np.full((200, 5), 100)].astype(np.float32)
    assert mean_width(circle) == pytest.approx(math.sqrt(math.pi / 2), abs=0.12)
