import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import pdist

from isosketch import Projector
from isosketch.analysis.fits import fit, fit_cost
from isosketch.batch import as_batch
from isosketch.errors import InvalidBatch, InvalidInput, InvalidOption
from isosketch.models.operations import FitOptions
from tests.support import needs


def fitted(rows, **options):
    return Projector(*fit(as_batch(rows), FitOptions.parse(options)))


def correlated(n_rows=400, width=12, shift=0.0):
    rng = np.random.default_rng(0)
    return (shift + rng.normal(size=(n_rows, width)) @ rng.normal(size=(width, width))).astype(np.float32)


def mahalanobis(rows, covariance):
    return pdist(rows, "mahalanobis", VI=np.linalg.inv(covariance))


@pytest.mark.parametrize("name", ["GaussianRandomProjection", "SparseRandomProjection"])
def test_an_imported_random_projection_gives_scikit_learns_results(name):
    rows = np.random.default_rng(0).normal(size=(50, 300))
    original = getattr(needs.module("sklearn.random_projection"), name)(40, random_state=0).fit(rows)
    expected = original.transform(rows)
    sketches = fitted(original.components_, method="import").project(rows)
    assert np.abs(sketches - expected).max() < 1e-6 * np.abs(expected).max()


def test_an_imported_mean_is_subtracted_even_far_from_the_origin():
    rng = np.random.default_rng(0)
    weights, mean = rng.normal(size=(4, 12)).astype(np.float32), np.full(12, 2.0**20)
    moves = rng.integers(-5, 5, size=(20, 12))
    sketches = fitted(np.vstack([weights, mean]), method="import", with_mean=True).project(mean + moves)
    np.testing.assert_allclose(sketches, moves @ weights.T, atol=1e-5)


def test_an_import_has_one_id_on_every_machine_dense_or_sparse():
    rows = np.array([[0.1, 0, -0.3], [-0.0, 2, 1e-3], [7, 1e4, 0.25]])
    ids = {fitted(form, method="import", with_mean=True).id for form in (rows, scipy.sparse.csr_array(rows))}
    assert ids == {"prj_e678cf2132ace507dcf97578f5b0aadc"}


@pytest.mark.parametrize("shape", [(400, 12), (10, 40)])
def test_pca_gives_scikit_learns_results(shape):
    rows = correlated(*shape, shift=3)
    reference = needs.module("sklearn.decomposition").PCA(5, svd_solver="full").fit(rows.astype(float))
    expected = reference.transform(rows.astype(float))
    sketches = fitted(rows, method="pca", output_dim=5).project(rows)
    assert np.abs(sketches - expected).max() < 1e-6 * np.abs(expected).max()


def test_a_cosine_fit_sees_the_unit_rows_that_it_will_be_applied_to():
    rows = correlated(shift=2)
    lengths = 2.0 ** np.random.default_rng(1).integers(-9, 9, size=(len(rows), 1))
    plain, scaled = (fitted(x, method="pca", output_dim=3, metric="cosine") for x in (rows, rows * lengths))
    np.testing.assert_allclose(plain.project(rows), scaled.project(rows), atol=1e-5)


def test_whitening_a_sample_turns_euclidean_distance_into_mahalanobis():
    rows = correlated(shift=5)
    sketches = fitted(rows, method="whiten").project(rows)
    np.testing.assert_allclose(pdist(sketches), mahalanobis(rows, np.cov(rows.T)), rtol=1e-4)
    np.testing.assert_allclose(sketches.mean(axis=0), 0, atol=1e-4)


def test_whitening_by_a_given_covariance_and_mean_matches_the_sample():
    rows = correlated(shift=5)
    given = np.vstack([np.cov(rows.T), rows.mean(axis=0, dtype=float)])
    sketches = fitted(given, method="whiten", given="covariance", with_mean=True).project(rows)
    np.testing.assert_allclose(pdist(sketches), mahalanobis(rows, np.cov(rows.T)), rtol=1e-3)
    np.testing.assert_allclose(sketches.mean(axis=0), 0, atol=1e-3)


def test_shrinkage_is_scikit_learns_and_mends_a_sample_that_is_too_small():
    rows = correlated(8, 12)
    shrunk = needs.module("sklearn.covariance").shrunk_covariance(np.cov(rows.T), 0.2)
    others = np.random.default_rng(1).normal(size=(20, 12))
    for projector in (
        fitted(rows, method="whiten", shrinkage=0.2),
        fitted(np.cov(rows.T), method="whiten", given="covariance", shrinkage=0.2),
    ):
        np.testing.assert_allclose(pdist(projector.project(others)), mahalanobis(others, shrunk), rtol=1e-5)


def test_columns_of_very_different_scale_are_whitened_while_float32_resolves_them():
    rows = np.random.default_rng(0).normal(size=(500, 3)) * [1e2, 1, 1e-2]
    for projector in (
        fitted(rows, method="whiten"),
        fitted(np.cov(rows.T), method="whiten", given="covariance"),
    ):
        np.testing.assert_allclose(np.cov(projector.project(rows).T), np.eye(3), atol=1e-3)


def dependent(shift=0.0):
    rows = correlated(width=4).astype(float)
    return shift + np.column_stack([rows, rows @ [0.3, 0.7, -1.1, 0.9]])


@pytest.mark.parametrize(
    ("rows", "given", "rank"),
    [
        (correlated(8, 12), "sample", 7),
        (dependent(), "sample", 4),
        (dependent(shift=1e4), "sample", 4),
        (np.column_stack([correlated(width=3), np.full(400, 0.1)]), "sample", 3),
        (np.cov(dependent().T), "covariance", 4),
        (np.cov(correlated(8, 40).T), "covariance", 7),
    ],
)
def test_a_singular_covariance_is_refused_with_its_rank_and_remedies_that_work(rows, given, rank):
    with pytest.raises(InvalidBatch, match=f"singular, of rank {rank} .*shrinkage.*output_dim to {rank} "):
        fitted(rows, method="whiten", given=given)
    assert fitted(rows, method="whiten", given=given, shrinkage=0.01).spec.output_dim == rows.shape[1]
    kept = fitted(rows, method="whiten", given=given, output_dim=rank).matrix()
    covariance = rows if given == "covariance" else np.cov(rows.T)
    np.testing.assert_allclose(kept @ covariance @ kept.T, np.eye(rank), atol=1e-2)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (np.ones((5, 3)), {"method": "whiten", "shrinkage": 0.5}, "no direction has variance"),
        ([[1, 2], [0, 1]], {"method": "whiten", "given": "covariance"}, "^row 0, column 1: .* is 2 and"),
        ([[1, 2], [2, 1]], {"method": "whiten", "given": "covariance"}, "negative eigenvalue -1"),
        ([[1, 2], [2, 1]], {"method": "whiten", "given": "covariance", "shrinkage": 0.9}, "negative eigen"),
        (np.ones((3, 2)), {"method": "whiten", "given": "covariance"}, "square; found 3 rows of 2"),
        (np.eye(3), {"method": "whiten", "output_dim": 4}, "output_dim 3 at most"),
        (np.eye(3, 9), {"method": "pca", "output_dim": 4}, "output_dim 3 at most"),
        ([[1, 2]], {"method": "pca", "output_dim": 1}, "2 or more rows; found 1"),
        ([], {"method": "import"}, "1 or more rows; found 0"),
        ([[1, 2]], {"method": "import", "with_mean": True}, "besides the mean; found 0"),
        (np.eye(9, 3), {"method": "import", "output_dim": 3}, "one row for each output; found 9"),
        ([[1, 2], [3, np.nan]], {"method": "import"}, "row 1, column 1"),
        (correlated() * 1e-42, {"method": "whiten"}, "deviations are so small"),
    ],
)
def test_a_batch_that_cannot_be_fitted_is_refused_with_the_cause(rows, options, message):
    with pytest.raises(InvalidInput, match=message):
        fitted(rows, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "pca"}, "needs output_dim"),
        ({"method": "import", "shrinkage": 0}, "belong to method whiten"),
        ({"method": "whiten", "with_mean": True}, "its own mean"),
        ({"method": "whiten", "shrinkage": 1.5}, "shrinkage"),
    ],
)
def test_an_option_that_would_be_ignored_or_is_out_of_range_is_refused(options, message):
    with pytest.raises(InvalidOption, match=message):
        FitOptions.parse(options)


def test_the_cost_counts_the_dense_form_of_a_small_sparse_batch():
    batch = as_batch(scipy.sparse.eye_array(50, 2**20, format="csr"))
    assert fit_cost(batch, FitOptions(method="import")).nbytes > 8 * 50 * 2**20
    assert fit_cost(batch, FitOptions(method="whiten", shrinkage=0.1)).nbytes > 8 * 2**40


@pytest.mark.parametrize("shrinkage", [0, 0.3])
def test_a_few_wide_rows_are_whitened_as_their_covariance_would_be(shrinkage):
    rows = correlated(n_rows=9, width=30)
    weights = fitted(rows, method="whiten", output_dim=5, shrinkage=shrinkage).matrix()
    covariance = np.cov(rows.astype(np.float64).T)
    shrunk = (1 - shrinkage) * covariance + shrinkage * np.trace(covariance) / 30 * np.eye(30)
    np.testing.assert_allclose(weights @ shrunk @ weights.T, np.eye(5), atol=1e-5)
    leading = np.linalg.eigvalsh(shrunk)[::-1][:5]
    np.testing.assert_allclose(np.linalg.norm(weights, axis=1) ** -2, leading, rtol=1e-5)


@pytest.mark.parametrize("output_dim", [2, None])
def test_whitening_a_few_wide_rows_costs_what_they_hold(output_dim):
    rows = np.random.default_rng(0).standard_normal((4, 20_000), dtype=np.float32)
    work, nbytes = fit_cost(rows, FitOptions(method="whiten", output_dim=output_dim))
    assert work < 10**8
    assert nbytes < 20 << 20
    if output_dim:
        assert fitted(rows, method="whiten", output_dim=2).project(rows).std(ddof=0) == pytest.approx(
            0.75**0.5
        )
    else:
        with pytest.raises(InvalidBatch, match="4 rows span at most 3 directions"):
            fitted(rows, method="whiten")


def test_only_pca_can_be_left_uncentred():
    rows = np.random.default_rng(0).normal(size=(30, 6)).astype(np.float32) + 3
    projector = Projector(*fit(rows, FitOptions(method="pca", output_dim=6, centered=False)))
    assert not projector.offset().any()
    sketches = projector.project(rows)
    np.testing.assert_allclose(sketches @ sketches.T, rows @ rows.T, rtol=1e-4)
    with pytest.raises(ValueError, match="belongs to method pca"):
        FitOptions.parse({"method": "whiten", "centered": False})
