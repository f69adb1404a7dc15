"""The examples of the manual, run against a real service. Each test reads its script's variables."""

import runpy
from pathlib import Path

import pytest

from tests.support import needs

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")


@pytest.fixture
def served(service, monkeypatch):
    monkeypatch.setenv("ISOSKETCH_URL", service.url)
    monkeypatch.delenv("ISOSKETCH_API_KEY", raising=False)
    return run


def test_imported_and_fitted_matrices_agree_with_scikit_learn(served):
    needs.module("sklearn")
    found = served("stored_matrices")
    assert found["import_error"] < 1e-6
    assert found["pca_error"] < 1e-6
    assert found["recall"]["PCA"] > found["recall"]["random"] + 0.1


def test_chains_keep_mahalanobis_distance_and_a_planned_budget(served):
    found = served("chains")
    measured, ratios = found["measured"], found["ratios"]
    assert (measured.min_ratio, measured.max_ratio) == pytest.approx((ratios.min(), ratios.max()), rel=1e-4)
    assert 0.6 < ratios.min() < 1 < ratios.max() < 1.4
    assert found["with_pca"] > found["without"] + 0.1
    assert found["planned"].verdict == "holds"
    assert found["planned"].guarantee.failure_probability <= 0.01


def test_clusters_of_certified_sketches_cost_about_the_same_on_the_vectors(served):
    found = served("k_means")
    assert found["certificate"].verdict == "holds"
    assert found["on_sketches"] / found["on_vectors"] == pytest.approx(1, abs=found["certificate"].eps)
    assert found["on_vectors"] < 1.05 * found["direct"]


def test_cauchy_sketches_estimate_l1_distances_as_planned(served):
    found = served("l1_distance")
    assert found["estimate"] == pytest.approx(found["exact"], rel=0.25)
    assert (found["certificate"].verdict, found["certificate"].measured.pairs) == ("holds", 780)
    assert found["certificate"].guarantee.failure_probability <= 0.01
    assert "√(input_dim/output_dim)" in found["message"]


def test_private_sketches_from_the_service_and_the_library_give_unbiased_distances(served):
    needs.module("opendp")
    found = served("private_sketches")
    assert found["served"].privacy == found["local"].privacy
    assert found["unbiased"].mean() == pytest.approx(1, abs=0.03)
    assert found["naive"].mean() > 1.04


def test_a_sparse_vector_comes_back_from_120_measurements(served):
    found = served("compressed_sensing")
    assert found["errors"]["sparse"] < 1e-4
    assert found["errors"]["least_norm"] > 0.1
    assert found["converged"]


def test_summed_sketches_solve_least_squares_and_the_svd_is_near_the_best():
    found = run("sketched_linear_algebra")
    assert 1.002 < found["growth"] < 1.03
    assert 1 <= found["excess"] < 1.0001
