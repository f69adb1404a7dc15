"""OpenDP's noise takes no seed, so the statistical tests allow six deviations: one failure in 10⁸ runs."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.stats

from isosketch import Projector
from isosketch.analysis.fits import fit
from isosketch.analysis.privacy import Quantizer
from isosketch.errors import InvalidBatch, InvalidOption
from isosketch.models.operations import FitOptions, PrivacyOptions
from isosketch.privacy import estimate_squared_distance, project_private
from tests.support import needs

BUDGET = {"privacy_epsilon": 2.0, "privacy_delta": 1e-6, "clip_norm": 1.0}
FAMILIES = ["gaussian", "orthogonal", "achlioptas", "sparse", "hadamard"]


@pytest.fixture
def opendp():
    return needs.module("opendp")


def projector(family="gaussian", **fields):
    return Projector({"family": family, "input_dim": 100, "output_dim": 16, "seed": 1} | fields)


def moved(quantize, first, second):
    first, second = (quantize(np.array(rows, np.float32)) for rows in (first, second))
    return np.linalg.norm(first - second, axis=1).max() * quantize.grid


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("clip_norm", [1e-15, 0.7, 1e15])
def test_the_worst_replacement_of_a_row_reaches_the_sensitivity_and_no_further(family, clip_norm):
    matrix = projector(family).matrix()
    quantize = Quantizer(matrix.T, PrivacyOptions(**BUDGET | {"clip_norm": clip_norm}))
    worst = np.linalg.svd(matrix).Vh[0] * clip_norm * np.array([[1], [1 + 1e-7], [3], [1e20]])
    assert quantize.sensitivity * (1 - 1e-5) < moved(quantize, worst, -worst) <= quantize.sensitivity


@pytest.mark.parametrize("family", FAMILIES)
def test_the_worst_change_of_one_value_reaches_the_sensitivity_however_long_the_row(family):
    matrix = projector(family).matrix()
    quantize = Quantizer(matrix.T, PrivacyOptions(**BUDGET, max_change=0.1))
    # Rows longer than clip_norm along the most stretched direction: scaling them would break the bound.
    for row in (
        np.zeros(100),
        np.linalg.svd(matrix).Vh[0],
        1.2 * np.linalg.svd(matrix).Vh[0],
        np.full(100, 0.8),
    ):
        distance = moved(quantize, np.tile(row, (100, 1)), row + 0.1 * np.eye(100))
        assert quantize.sensitivity * (1 - 1e-4) < distance <= quantize.sensitivity


def test_a_change_that_rounding_widens_is_covered():
    quantize = Quantizer(projector().matrix().T, PrivacyOptions(**BUDGET, max_change=1e-12))
    halfway = np.full((100, 100), 0.75 + 2.0**-25)
    distance = moved(quantize, halfway - 5e-13 * np.eye(100), halfway + 5e-13 * np.eye(100))
    assert 1e-8 < distance <= quantize.sensitivity


@pytest.mark.parametrize(("epsilon", "delta"), [(1e-3, 1e-30), (0.5, 1e-5), (8, 1e-9), (100, 0.1)])
def test_the_noise_is_the_least_that_the_published_conversion_allows(opendp, epsilon, delta):
    budget = BUDGET | {"privacy_epsilon": epsilon, "privacy_delta": delta}
    privacy = project_private(projector(), [], **budget).privacy
    ratio = privacy.sensitivity / privacy.noise_scale
    assert privacy.rho == pytest.approx(ratio**2 / 2)

    # The formula of OpenDP's proof document for cdp_delta, over the order 1 + eˣ of the Rényi divergence.
    def converted(exponent):
        order = 1 + np.exp(exponent)
        return order * privacy.rho + np.log1p(-1 / order) - np.log(delta * order) / (order - 1)

    assert scipy.optimize.minimize_scalar(converted, bounds=(-5, 15)).fun == pytest.approx(epsilon, rel=1e-5)
    # Independently of any conversion: the exact δ of Gaussian noise at this ε.
    tail = scipy.stats.norm.cdf
    assert tail(ratio / 2 - epsilon / ratio) - np.exp(epsilon) * tail(-ratio / 2 - epsilon / ratio) <= delta


def test_the_accounting_gives_the_figure_in_opendps_own_tests(opendp):
    budget = BUDGET | {"privacy_epsilon": 0.6880024554878085, "privacy_delta": 1e-3}
    privacy = project_private(projector(), [], **budget).privacy
    assert privacy.noise_scale / privacy.sensitivity == pytest.approx(4)


def test_the_noise_is_gaussian_of_the_stated_scale_and_fresh_in_every_row_and_call(opendp):
    rows = np.tile(np.linspace(0, 0.1, 100), (1000, 1))
    releases = [project_private(projector(), rows, **BUDGET) for _ in range(2)]
    scaled = np.vstack([(noisy - projector().project(rows)) / terms.noise_scale for noisy, terms in releases])
    assert len(np.unique(scaled, axis=0)) == 2000
    assert scaled.std() == pytest.approx(1, abs=6 / np.sqrt(2 * scaled.size))
    assert scipy.stats.kstest(scaled.ravel(), "norm").pvalue > 1e-9
    assert abs(np.corrcoef(scaled[:1000].ravel(), scaled[1000:].ravel())[0, 1]) < 6 / np.sqrt(16_000)


def test_the_distance_estimate_is_unbiased_where_the_plain_one_is_not(opendp):
    row, budget = np.full(100, 0.1), BUDGET | {"privacy_epsilon": 40}
    noisy, privacy = project_private(projector(), np.tile([row, -row], (1000, 1)), **budget)
    estimates = estimate_squared_distance(noisy[::2], noisy[1::2], privacy.noise_scale)
    expected, allowed = np.square(projector().project(2 * row)).sum(), 6 * estimates.std() / np.sqrt(1000)
    assert estimates.mean() == pytest.approx(expected, abs=allowed)
    assert np.square(noisy[::2] - noisy[1::2]).sum(axis=1).mean() > expected + 5 * allowed


def test_long_rows_are_clipped_and_a_stored_offset_is_kept_for_dense_and_sparse_rows(opendp):
    stored = np.array([[1, 0, 0], [0, 1, 0], [-50, 70, 0]], np.float32)
    shifting = Projector(*fit(stored, FitOptions(method="import", with_mean=True)))
    rows = np.tile([[30, 40, 0], [0.3, 0, 0]], (400, 1))
    for form in (rows, scipy.sparse.csr_array(rows)):
        noisy, privacy = project_private(shifting, form, **BUDGET | {"privacy_epsilon": 100})
        means = noisy.reshape(400, 2, 2).mean(axis=0, dtype=float)
        np.testing.assert_allclose(means, [[50.6, -69.2], [50.3, -70]], atol=6 * privacy.noise_scale / 20)


def test_one_vector_gives_one_sketch(opendp):
    assert project_private(projector(), np.ones(100), **BUDGET).vectors.shape == (16,)


@pytest.mark.parametrize(
    ("fields", "budget", "message"),
    [
        ({"metric": "cosine"}, {}, "unit length with clip_norm=1"),
        ({"output_type": "int8"}, {}, "output_type float32"),
        ({"family": "cauchy"}, {}, "metric euclidean"),
        ({}, {"privacy_epsilon": 0}, "privacy_epsilon"),
        ({}, {"privacy_delta": 1}, "privacy_delta"),
        ({}, {"clip_norm": float("nan")}, "clip_norm"),
    ],
)
def test_a_release_that_would_not_be_sound_is_refused(opendp, fields, budget, message):
    with pytest.raises(InvalidOption, match=message):
        project_private(projector(**fields), np.ones((1, 100)), **BUDGET | budget)


def test_a_value_that_is_not_finite_is_refused(opendp):
    with pytest.raises(InvalidBatch, match="row 0, column 0"):
        project_private(projector(), np.full((1, 100), np.inf), **BUDGET)


def test_without_opendp_the_message_names_the_extra_and_the_estimator_still_works():
    script = f"""
import sys
sys.modules["opendp"] = None
from isosketch.privacy import estimate_squared_distance, project_private
print(estimate_squared_distance([0, 0], [3, 4], 0.5))
project_private({{"input_dim": 2, "output_dim": 1, "seed": 1}}, [[1, 2]], **{BUDGET})
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert done.stdout == "24.0\n"
    assert "InvalidOption: differential privacy needs OpenDP" in done.stderr
    assert '".[privacy]"' in done.stderr
