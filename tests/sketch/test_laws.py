"""Each family has the law that its guarantee assumes. Every check is also shown to fail on a wrong law."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
from scipy import stats

from isosketch import Projector, sample
from isosketch.sketch.families import FAMILIES, hadamard, sparse
from tests.sketch.specs import SEEDED, spec

LENGTH_KEEPING = [family for family in SEEDED if family != "cauchy"]


def matrix(family, d, k, seed=7, **options):
    return Projector(spec(family, d, k, seed, **options)).matrix()


def fits(values, law):
    return stats.kstest(np.ravel(values), law.cdf).pvalue > 1e-3


def ratios(projector, rows):
    return np.square(projector.project(rows), dtype=float).sum(-1) / np.square(rows, dtype=float).sum(-1)


def over_seeds(family, d, k, rows, seeds=600, **options):
    return np.array([ratios(Projector(spec(family, d, k, seed, **options)), rows) for seed in range(seeds)])


def hard_rows(d):
    return np.array([np.eye(d)[-1], np.eye(d)[0] + np.eye(d)[1], np.ones(d)])


def test_gaussian_entries_are_normal_out_to_the_tails():
    entries = matrix("gaussian", 4000, 500).ravel() * math.sqrt(500)
    assert fits(entries, stats.norm())
    assert not fits(entries * 1.01, stats.norm())
    for limit in (3, 4, 4.4):
        assert (
            stats.binomtest(int((abs(entries) > limit).sum()), entries.size, 2 * stats.norm.sf(limit)).pvalue
            > 1e-3
        )
    assert abs(entries).max() > 4.5


def test_cauchy_entries_are_cauchy_far_past_int16():
    entries = matrix("cauchy", 2000, 500).ravel()
    assert fits(entries, stats.cauchy())
    assert not fits(entries * 1.02, stats.cauchy())
    assert (
        stats.binomtest(int((abs(entries) > 1e4).sum()), entries.size, 2 * stats.cauchy.sf(1e4)).pvalue > 1e-3
    )


@pytest.mark.parametrize(
    ("family", "options"), [("rademacher", {}), ("achlioptas", {}), ("achlioptas", {"density": 0.02})]
)
def test_sign_families_have_their_density_and_fair_signs(family, options):
    density = spec(family, 1, 1, **options).get("density", 1)
    entries = matrix(family, 2000, 250, **options).ravel() * math.sqrt(250 * density)
    used = entries[entries != 0]
    assert abs(used) == pytest.approx(1, rel=1e-7)
    assert stats.binomtest(used.size, entries.size, density).pvalue > 1e-3
    assert stats.binomtest(used.size, entries.size, density * 0.95).pvalue < 1e-3
    assert stats.binomtest(int((used > 0).sum()), used.size).pvalue > 1e-3


def test_a_one_hot_row_under_rademacher_gives_halves():
    assert abs(Projector(spec("rademacher", 9, 4)).project(np.eye(9))).tolist() == [[0.5] * 4] * 9


@pytest.mark.parametrize(("k", "nonzeros"), [(64, 8), (37, 8), (8, 1), (5, 5)])
def test_sparse_has_one_sign_in_each_block_at_a_uniform_place(k, nonzeros):
    entries = matrix("sparse", 6000, k, nonzeros=nonzeros) * math.sqrt(nonzeros)
    for block in np.split(entries, np.arange(1, nonzeros) * k // nonzeros):
        assert abs(block).sum(axis=0) == pytest.approx(1)
        assert np.count_nonzero(block) == 6000
        assert len(block) == 1 or stats.chisquare(np.count_nonzero(block, axis=1)).pvalue > 1e-4
    # The same check refuses a draw that favours the first row of a block by a half.
    weights = np.r_[1.5, np.ones(len(block) - 1)]
    skewed = np.random.default_rng(0).multinomial(6000, weights / weights.sum())
    assert len(block) == 1 or stats.chisquare(skewed).pvalue < 1e-4
    assert abs(entries.sum()) < 4 * math.sqrt(6000 * nonzeros)


def test_sphere_rows_have_one_length_and_a_uniform_direction():
    rows = matrix("sphere", 3, 20000) * math.sqrt(20000 / 3)
    assert np.linalg.norm(rows, axis=1) == pytest.approx(1, abs=1e-12)
    # On the sphere in three dimensions, a coordinate is uniform.
    assert fits(rows[:, 2], stats.uniform(-1, 2))
    assert not fits(matrix("gaussian", 3, 20000)[:, 2] * math.sqrt(20000 / 3), stats.uniform(-1, 2))


@pytest.mark.parametrize(
    ("family", "right", "wrong"),
    [
        ("gaussian", stats.chi2(16, scale=1 / 16), stats.beta(8, 2, scale=20 / 16)),
        ("orthogonal", stats.beta(8, 2, scale=20 / 16), stats.chi2(16, scale=1 / 16)),
        ("hadamard", stats.beta(8, 2, scale=20 / 16), stats.chi2(16, scale=1 / 16)),
    ],
)
def test_the_ratio_has_its_exact_law(family, right, wrong):
    for values in over_seeds(family, 20, 16, hard_rows(20)).T:
        assert fits(values, right)
        assert not fits(values, wrong)
        assert not fits(values * 1.1, right)


@pytest.mark.parametrize("family", LENGTH_KEEPING)
def test_squared_length_is_kept_in_expectation(family):
    rows = np.random.default_rng(0).standard_normal((400, 1000))
    projector, kept = Projector(spec(family, 1000, 400)), pytest.approx(1, abs=0.015)
    assert ratios(projector, rows).mean() == kept
    wrongly_scaled = SimpleNamespace(project=lambda given: 1.02 * projector.project(given))
    assert ratios(wrongly_scaled, rows).mean() != kept


@pytest.mark.parametrize("family", SEEDED)
def test_seeds_are_independent_and_repeatable(family):
    first, other, again = (np.sign(matrix(family, 300, 100, seed)).ravel() for seed in (0, 1, 0))
    assert np.array_equal(first, again)
    assert abs(np.corrcoef(first, other)[0, 1]) < 4 / math.sqrt(first.size)


@pytest.mark.parametrize("family", SEEDED)
def test_a_prefix_is_the_smaller_sketch_exactly_where_the_family_says_so(family):
    small, large = matrix(family, 150, 33), matrix(family, 150, 132)[:33]
    assert np.allclose(small, large * (1 if family == "cauchy" else 2), rtol=1e-6) == FAMILIES[family].nested


@pytest.mark.parametrize(
    ("family", "d", "error"),
    [("orthogonal", d, 5e-4 / math.sqrt(d)) for d in (1, 2, 33, 384)]
    + [("hadamard", d, 1e-6) for d in (64, 65, 80, 127, 384, 1000, 1009)],
)
def test_at_full_width_it_is_a_rotation(family, d, error):
    rotation = matrix(family, d, d)
    assert abs(rotation @ rotation.T - np.eye(d)).max() < error


def structured_rows(d):
    """One-hot, two-hot and Walsh rows. The first Walsh row is constant."""
    eye = np.eye(d, dtype=np.float32)
    walsh = scipy.linalg.hadamard(1 << (d - 1).bit_length(), dtype=np.float32)[:d, :d]
    return {"one-hot": eye, "two-hot": eye + np.roll(eye, 1, axis=1), "walsh": walsh}


def spread(family, rows, k, seeds):
    return math.sqrt(np.mean((over_seeds(family, rows.shape[1], k, rows, seeds) - 1) ** 2))


@pytest.mark.parametrize("d", [80, 384, 768, 1000, 1009, 1536, 3072])
def test_hadamard_spreads_like_a_uniform_rotation_on_structured_rows(d):
    k = d // 6
    uniform = stats.beta(k / 2, (d - k) / 2, scale=d / k).std()
    for name, rows in structured_rows(d).items():
        assert spread("hadamard", rows, k, 3000 // d + 1) == pytest.approx(uniform, rel=0.1), name
    assert spread("hadamard", np.ones((1, d)), k, 500) == pytest.approx(uniform, rel=0.1)


def test_hadamard_spreads_like_orthogonal_on_real_embeddings():
    rows = sample.load()
    differences = rows[1:] - rows[:-1]
    assert spread("hadamard", differences, 96, 8) == pytest.approx(
        spread("orthogonal", differences, 96, 8), rel=0.1
    )


def test_one_hadamard_round_would_fail_that_check(monkeypatch):
    monkeypatch.setattr(hadamard, "round_count", lambda input_dim: 1)
    assert spread("hadamard", np.eye(768), 128, 4) > 2 * stats.beta(64, 320, scale=6).std()


@pytest.mark.parametrize("d", [64, 65, 67, 79, 257])
def test_a_hadamard_round_divides_the_excess_fourth_moment_by_sixteen(d):
    # The mean over signs of Σy⁴ after one round, for a one-hot row at each position.
    shared, leftover = 16 - d % 16, d % 16
    twice = (shared * (3 * shared - 2) / 16 + leftover) / 256 if leftover else 1 / 16
    after, uniform = (16 * twice + (d - 16) / 16) / d, 3 / (d + 2)
    assert 0 <= (after - uniform) / (1 - uniform) <= 1 / 16
    specs = (Projector(spec("hadamard", d, d, seed)).spec for seed in range(200))
    measured = [
        np.mean(np.sum(hadamard.HadamardTransform(s, 1).columns(np.arange(d)) ** 4, axis=1)) for s in specs
    ]
    assert np.mean(measured) == pytest.approx(after, rel=0.02)


def test_the_variance_bounds_hold_and_are_tight():
    flat = np.ones((1, 200))
    for family, bound in [
        ("hadamard", hadamard.variance_bound(200, 11)),
        ("sparse", sparse.variance_bound(11, 8)),
    ]:
        assert over_seeds(family, 200, 11, flat, 4000).var() == pytest.approx(bound, rel=0.08)
