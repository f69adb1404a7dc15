import numpy as np
import pytest
import scipy.optimize
from threadpoolctl import threadpool_limits

from isosketch import Projector, Spec
from isosketch.analysis import reconstruction
from isosketch.analysis.fits import fit
from isosketch.analysis.reconstruction import least_norm, reconstruct
from isosketch.errors import InvalidBatch, InvalidOption, InvalidSpec, LimitExceeded
from isosketch.models.operations import FitOptions
from isosketch.work import cancellable

METHODS = ["adjoint", "least_norm", "sparse"]


@pytest.fixture(autouse=True, scope="module")
def one_blas_thread():
    """The solver makes many small BLAS calls, which are far slower with threads on a busy machine."""
    with threadpool_limits(1):
        yield


def projector(family="gaussian", input_dim=1000, output_dim=120, **fields):
    return Projector({"family": family, "input_dim": input_dim, "output_dim": output_dim, "seed": 1} | fields)


def sparse_rows(count, nonzeros=10, width=1000):
    rng, rows = np.random.default_rng(0), np.zeros((count, width))
    for row in rows:
        row[rng.choice(width, nonzeros, replace=False)] = rng.normal(size=nonzeros)
    return rows


@pytest.mark.parametrize("family", ["gaussian", "orthogonal", "rademacher", "hadamard", "sparse"])
def test_ten_non_zeros_of_a_thousand_come_back_from_120_measurements(family):
    rows, measuring = sparse_rows(10), projector(family)
    vectors, residuals, converged = reconstruct(measuring, measuring.project(rows), "sparse")
    assert np.abs(vectors - rows).max() < 1e-4
    assert residuals.max() < 1e-5
    assert converged.all()


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_recovery_does_not_depend_on_the_scale(scale):
    rows, measuring = sparse_rows(2), projector()
    found = reconstruct(measuring, measuring.project(rows * scale), "sparse")
    assert np.abs(found.vectors / scale - rows).max() < 1e-4


@pytest.mark.parametrize(("output_type", "error"), [("float16", 1e-3), ("int8", 0.02)])
def test_recovery_from_rounded_sketches_converges_to_their_precision(output_type, error):
    rows, measuring = sparse_rows(3), projector(output_type=output_type)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    found = reconstruct(measuring, measuring.project(rows), "sparse")
    assert np.abs(found.vectors - rows).max() < error
    assert found.converged.all()


def test_a_converged_solution_has_the_l1_norm_that_linear_programming_finds():
    measuring = projector(input_dim=60, output_dim=15)
    sketches, matrix = measuring.project(np.random.default_rng(0).normal(size=(5, 60))), measuring.matrix()
    found = reconstruct(measuring, sketches, "sparse")
    least = [
        scipy.optimize.linprog(np.ones(120), A_eq=np.hstack([matrix, -matrix]), b_eq=y).fun for y in sketches
    ]
    assert found.converged.all()
    np.testing.assert_allclose(np.abs(found.vectors).sum(axis=1), least, rtol=1.1e-4)


def test_a_solver_out_of_steps_says_so_and_reports_the_real_residual(monkeypatch):
    monkeypatch.setattr(reconstruction, "MAX_STEPS", 10)
    measuring, steps = projector(), []
    [sketch] = measuring.project(sparse_rows(1))
    with cancellable(lambda: steps.append(1)):
        [vector], [residual], [converged] = reconstruct(measuring, sketch, "sparse")
    assert not converged
    assert 10 < len(steps) < 40
    assert residual == pytest.approx(
        np.linalg.norm(measuring.matrix() @ vector - sketch) / np.linalg.norm(sketch)
    )
    assert residual > 1e-3


@pytest.mark.parametrize("output_dim", [20, 50, 80])
def test_the_direct_methods_are_the_transpose_and_the_pseudo_inverse(output_dim):
    measuring = projector(input_dim=50, output_dim=output_dim)
    sketches, matrix = (
        np.random.default_rng(0).normal(size=(7, output_dim)).astype(np.float32),
        measuring.matrix(),
    )
    np.testing.assert_allclose(
        reconstruct(measuring, sketches, "adjoint").vectors, sketches @ matrix, rtol=1e-6
    )
    np.testing.assert_allclose(
        least_norm(measuring, sketches), sketches @ np.linalg.pinv(matrix).T, rtol=1e-5
    )


@pytest.mark.parametrize("method", ["least_norm", "sparse"])
def test_a_matrix_with_dependent_rows_does_not_magnify_rounding(method):
    narrow, wide = projector(input_dim=100, output_dim=40).spec, projector(input_dim=40, output_dim=70).spec
    parts = {narrow.id: narrow, wide.id: wide}
    chain = Projector(Spec.parse({"family": "chain", "stages": list(parts)}, parts), parts)
    rows = sparse_rows(3, 4, 100)
    found = reconstruct(chain, chain.project(rows), method)
    expected = rows if method == "sparse" else least_norm(chain.stages[0], chain.stages[0].project(rows))
    np.testing.assert_allclose(found.vectors, expected, atol=1e-4)


@pytest.mark.parametrize("entry", [1e-38, 1e38])
def test_a_chain_whose_matrix_is_beyond_floating_point_is_refused(entry):
    stage, parts = fit(np.full((4, 4), entry, np.float32), FitOptions(method="import"))
    chain = Projector({"family": "chain", "stages": [stage.id] * 8}, parts | {stage.id: stage})
    with pytest.raises(InvalidSpec, match="far outside float32's range"):
        reconstruct(chain, np.ones((1, 4)), "sparse")


def test_the_offset_of_a_fitted_matrix_is_taken_off():
    rows = (10 + np.random.default_rng(0).normal(size=(50, 6))).astype(np.float32)
    whiten = Projector(*fit(rows, FitOptions(method="whiten")))
    np.testing.assert_allclose(least_norm(whiten, whiten.project(rows)), rows, rtol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_zero_sketches_and_no_sketches_are_no_error(method):
    vectors, residuals, converged = reconstruct(projector(), np.zeros((2, 120)), method)
    assert not vectors.any()
    assert (residuals.tolist(), converged.tolist()) == ([0, 0], [True, True])
    assert reconstruct(projector(), [], method).vectors.shape == (0, 1000)


@pytest.mark.parametrize(
    ("measuring", "sketches", "method", "kind", "message"),
    [
        (projector(), np.ones((1, 1000)), "sparse", InvalidBatch, "1000 values; expected output_dim 120"),
        (projector(), np.full((1, 120), np.inf), "sparse", InvalidBatch, "row 0, column 0"),
        (projector(), np.ones((1, 120)), "omp", InvalidOption, "adjoint, least_norm, sparse"),
        (projector(output_type="bits"), np.ones((1, 15)), "adjoint", InvalidOption, "only signs"),
        (projector(output_type="int8"), np.full((1, 120), 0.5), "adjoint", InvalidBatch, "whole numbers"),
        (projector(), np.full((1, 120), 3e38), "adjoint", InvalidBatch, "overflows float32"),
        (projector(input_dim=2**32), np.ones((1, 120)), "adjoint", LimitExceeded, "whole matrix"),
    ],
)
def test_what_cannot_be_reconstructed_is_refused_with_the_cause(measuring, sketches, method, kind, message):
    with pytest.raises(kind, match=message):
        reconstruct(measuring, sketches, method)


def test_sparse_recovery_converges_where_a_very_wide_matrix_has_tiny_entries():
    projector = Projector({"family": "sparse", "input_dim": 10**6, "output_dim": 2, "seed": 1})
    found = reconstruct(projector, np.ones((1, 2)), "sparse")
    assert found.converged.all()
    assert found.residuals[0] < 1e-5
