import numpy as np
import pytest
from sklearn.decomposition import PCA

from isosketch.analysis.calibration import calibrate, calibrate_cost
from isosketch.analysis.estimators import estimate_l1
from isosketch.analysis.fits import fit, fit_pca
from isosketch.analysis.measuring.rows import shuffled_rows
from isosketch.api.pages.playground import ExperimentOptions, one_vector_many_seeds
from isosketch.errors import InvalidBatch, InvalidOption
from isosketch.models.calibration import CalibrateOptions
from isosketch.models.operations import FitOptions
from isosketch.sketch.projector import Projector
from tests.analysis.cases import certified, normal_rows, sparse_rows, topic_rows

ROWS = topic_rows(400, 128)


def calibrated(rows=ROWS, **options):
    return calibrate(rows, CalibrateOptions.parse({"seed": 0} | options))


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"family": "hadamard", "output_type": "float16"},
        {"family": "sparse", "metric": "cosine", "output_type": "int8"},
        {"family": "sphere", "output_type": "int8", "int8_range": 60},
        {"output_type": "bits"},
        {"metric": "l1"},
    ],
)
def test_the_curve_shows_what_the_real_projection_does_to_the_held_out_rows(fields):
    result = calibrated(recall=0.5, **fields)
    (point,) = [point for point in result.curve if point.output_dim == result.spec["output_dim"]]
    held_out = np.sort(shuffled_rows("calibration", 400)[200:])
    real = certified(Projector(result.spec), ROWS[held_out], neighbors=10).measured

    assert result.spec.items() >= fields.items()
    assert result.met == (real.neighbors.recall >= 0.5)
    assert result.measured.neighbors == real.neighbors
    assert result.measured.worst_pair == tuple(held_out[list(real.worst_pair)])
    assert point.recall == pytest.approx(real.neighbors.recall, abs=0.002)
    assert point.max_distortion == pytest.approx(real.max_distortion, rel=0.005)
    assert all(other.recall < 0.5 for other in result.curve if other.output_dim < 0.7 * point.output_dim)


def test_held_out_rows_have_no_part_in_the_choice():
    spoiled, held_out = ROWS.copy(), shuffled_rows("calibration", 400)[200:]
    spoiled[held_out] = normal_rows(200, 128)
    clean, result = calibrated(recall=0.8), calibrated(spoiled, recall=0.8)
    assert result.spec == clean.spec
    assert (clean.met, result.met) == (True, False)
    assert "miss the target" in result.notes[0]


def test_a_recall_is_usually_met_on_fresh_rows():
    results = [calibrated(topic_rows(300, 64, seed), recall=0.7, seed=seed) for seed in range(12)]
    assert sum(result.met for result in results) >= 10
    assert all(result.measured.neighbors.recall < 0.78 for result in results)


def test_a_measured_eps_is_usually_met_on_fresh_rows():
    results = [calibrated(normal_rows(120, 200, seed), eps=0.4, seed=seed) for seed in range(12)]
    assert sum(result.met for result in results) >= 9
    assert all(result.measured.max_distortion > 0.28 for result in results)


def test_a_target_out_of_reach_is_reported_with_the_curve():
    result = calibrated(eps=0.01, family="gaussian")
    assert (result.spec, result.met, result.measured) == (None, False, None)
    assert "cannot be met" in result.notes[0]
    assert result.curve[-1].output_dim == 127


def test_pca_wins_on_structured_rows_and_loses_the_worst_pair_on_isotropic_ones():
    structured = calibrated(recall=0.85, compare="pca, gaussian")
    assert [other.family for other in structured.comparisons] == ["pca", "gaussian"]
    assert structured.comparisons[0].output_dim <= 12 < structured.spec["output_dim"]
    isotropic = calibrated(normal_rows(400, 256), eps=0.6, compare="pca")
    assert isotropic.spec["output_dim"] < 0.7 * (isotropic.comparisons[0].output_dim or 256)


def test_wide_sparse_rows_are_calibrated_at_the_cost_of_their_nonzeros():
    rows, options = sparse_rows(60, 10, 2**32)[0], CalibrateOptions(eps=0.5, family="sparse", seed=0)
    assert calibrate_cost(rows, options).nbytes < 100 << 20
    assert 30 < calibrate(rows, options).spec["output_dim"] < 300


@pytest.mark.parametrize(
    ("rows", "options", "error", "message"),
    [
        (ROWS[:23], {}, InvalidBatch, "needs 24 rows"),
        (np.ones((40, 8)), {}, InvalidBatch, "too few rows that differ"),
        (ROWS[:, :1], {}, InvalidBatch, "one value"),
        (ROWS * (np.arange(400) != 77)[:, None], {"metric": "cosine"}, InvalidBatch, "^row 77: .*zero"),
        (
            1e6 * ROWS * (np.arange(400) == 399)[:, None],
            {"output_type": "float16"},
            InvalidBatch,
            "^row 399: ",
        ),
        (ROWS, {"eps": 0.3}, InvalidOption, "either recall or eps"),
        (ROWS, {"compare": "umap"}, InvalidOption, "umap"),
        (ROWS, {"family": "chain"}, InvalidOption, "chain"),
    ],
)
def test_a_calibration_that_makes_no_sense_is_refused(rows, options, error, message):
    with pytest.raises(error, match=message):
        calibrated(rows, recall=0.9, **options)


@pytest.mark.parametrize("shape", [(300, 20), (15, 40)])
def test_pca_agrees_with_scikit_learn_signs_included(shape):
    rows = topic_rows(*shape) + 1000
    ours, theirs = fit_pca(rows, 8), PCA(8, svd_solver="full").fit(rows.astype(float))
    np.testing.assert_allclose(ours.components, theirs.components_, atol=1e-9)
    np.testing.assert_allclose(ours.variances, theirs.explained_variance_, rtol=1e-9)
    np.testing.assert_allclose(ours.mean, theirs.mean_)


@pytest.mark.parametrize("width", [1, 2, 7, 8])
def test_the_l1_estimate_is_the_median_gap(width):
    sketches = normal_rows(5, width).astype(float)
    expected = np.median(np.abs(sketches[:, None] - sketches), axis=2)
    np.testing.assert_array_equal(estimate_l1(sketches[:, None], sketches), expected)
    with pytest.raises(InvalidBatch, match="one width"):
        estimate_l1(sketches, np.ones(width + 1))


def test_one_vector_under_many_seeds_has_the_classic_spread():
    result = one_vector_many_seeds(ExperimentOptions())
    assert result.expected_std == pytest.approx(0.447, abs=1e-3)
    assert result.mean_error == pytest.approx(0, abs=0.04)
    assert result.std_error == pytest.approx(0.447, abs=0.04)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"compare": "cauchy"}, "compare=cauchy does not keep euclidean distances"),
        ({"metric": "l1", "compare": "gaussian"}, "compare=gaussian does not keep l1 distances"),
        ({"family": "pca"}, "compare=pca shows PCA"),
    ],
)
def test_only_families_that_keep_the_same_distance_are_compared(fields, message):
    with pytest.raises(InvalidOption, match=message):
        calibrate(topic_rows(40, 16), CalibrateOptions(eps=0.5, **fields))


def test_bits_go_beyond_input_dim_when_the_target_needs_them():
    result = calibrated(normal_rows(300, 32), recall=0.7, output_type="bits", metric="cosine")
    assert result.met
    assert (result.family, result.spec["family"]) == ("gaussian", "gaussian")
    assert 4 * 32 < result.spec["output_dim"] < 32 * 32
    stuck = calibrated(normal_rows(300, 32), recall=0.7, output_type="bits", family="orthogonal")
    assert stuck.spec is None
    assert "gaussian can give more bits" in stuck.notes[1]


def test_under_cosine_pca_is_not_centred_and_so_reaches_any_recall():
    rows = ROWS + ROWS.std()
    [pca] = calibrated(rows, recall=0.95, metric="cosine", compare="pca").comparisons
    assert pca.output_dim is not None
    assert pca.curve[-1].recall > 0.98

    def recall(**options):
        fitted = fit(rows, FitOptions(method="pca", output_dim=127, metric="cosine", **options))
        return certified(Projector(*fitted), rows, neighbors=10).measured.neighbors.recall

    assert recall(centered=False) > 0.98 > 0.9 > recall()


def test_a_request_that_needs_nothing_new_gets_no_new_field():
    assert not {"row_bytes", "output_types"} & calibrated(recall=0.5).to_dict().keys()
