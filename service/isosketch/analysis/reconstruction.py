"""From sketches back to vectors: the adjoint, the shortest vector that fits, or the sparsest."""

import math
from typing import Any, get_args

import numpy as np
import scipy.optimize
from numpy.typing import NDArray

from isosketch.analysis.dense_matrix import dense_columns, dense_columns_cost
from isosketch.analysis.measuring.rows import densify
from isosketch.batch import Batch, Dense, as_batch
from isosketch.errors import InvalidBatch, InvalidOption
from isosketch.models.operations import Reconstruction, RecoveryMethod
from isosketch.sketch.norms import check_finite
from isosketch.sketch.projector import Projector
from isosketch.sketch.spec import Spec
from isosketch.work import BLOCK_ENTRIES, Cost, blocks, checkpoint

# A direction that the matrix shrinks by more than this leaves only rounding in a float32 sketch.
_RESOLVED = 2.0**-23

MAX_STEPS = 4000
TOLERANCE = 1e-6
"""On the constraint, relative to ‖c‖."""
GAP = 1e-4
"""On the ℓ1 norm, relative to the least possible."""

Vector = NDArray[np.float64]


def reconstruct(
    projector: Projector,
    sketches: Any,
    method: RecoveryMethod = "least_norm",
) -> Reconstruction:
    """Vectors (n, input_dim) from sketches as ``projector.project`` returns them."""
    spec = projector.spec
    check_reconstructable(spec, method)
    batch = _sketch_batch(spec, sketches)
    count = batch.shape[0]
    columns, offset = dense_columns(projector), projector.offset()
    result = Reconstruction(
        np.empty((count, spec.input_dim), np.float32), np.zeros(count), np.ones(count, bool)
    )
    if method != "adjoint":
        to_coordinates, basis = _row_space(columns)
    for some in blocks(count, max(spec.input_dim, spec.output_dim)):
        checkpoint()
        block = densify(batch[some])
        targets = spec.codec.decode(block) - offset
        if method == "adjoint":
            vectors = targets @ columns.T
        elif method == "least_norm":
            vectors = targets @ to_coordinates @ basis
        else:
            slacks = np.sqrt(_rounding_variances(spec, block) @ np.square(to_coordinates).sum(axis=1))
            problems = zip(targets @ to_coordinates, slacks, strict=True)
            solved = [basis_pursuit(basis, target, slack) for target, slack in problems]
            vectors = np.array([vector for vector, _ in solved])
            result.converged[some] = [converged for _, converged in solved]
        result.vectors[some] = _narrowed(vectors, some.start)
        missed = np.linalg.norm(result.vectors[some] @ columns - targets, axis=1)
        lengths = np.linalg.norm(targets, axis=1)
        np.divide(missed, lengths, out=result.residuals[some], where=lengths > 0)
    return result


def least_norm(projector: Projector, sketches: Any) -> Dense:
    """The shortest vectors with these sketches: the pseudo-inverse, applied after the offset is taken off."""
    return reconstruct(projector, sketches, "least_norm").vectors


def reconstruct_cost(projector: Projector, count: int, method: RecoveryMethod) -> Cost:
    """The cost of :func:`reconstruct` for ``count`` sketches, if none of them converges."""
    input_dim, output_dim = projector.spec.input_dim, projector.spec.output_dim
    entries, rank, widest = input_dim * output_dim, min(input_dim, output_dim), max(input_dim, output_dim)
    work, nbytes = dense_columns_cost(projector)
    work += count * (100 + 20 * widest + entries // 4)
    nbytes += count * (4 * input_dim + 9) + 48 * min(count * widest, max(widest, BLOCK_ENTRIES))
    if method != "adjoint":
        work += entries * (30 + rank // 2) + rank**3 // 2
        nbytes += 32 * entries + 48 * rank**2
    if method == "sparse":
        work += count * pursuit_work(rank, input_dim)
    return Cost(work, nbytes)


def check_reconstructable(spec: Spec, method: str) -> None:
    if method not in get_args(RecoveryMethod):
        raise InvalidOption(f"method is one of {', '.join(get_args(RecoveryMethod))}; found {method!r}")
    if spec.output_type == "bits":
        raise InvalidOption("output_type bits keeps only signs, from which no vector can be reconstructed")


def _sketch_batch(spec: Spec, sketches: Any) -> Batch:
    batch = as_batch(sketches)
    if batch.shape[0] and batch.shape[1] != spec.output_dim:
        raise InvalidBatch(f"sketches have {batch.shape[1]} values; expected output_dim {spec.output_dim}")
    check_finite(batch)
    values = batch if isinstance(batch, np.ndarray) else batch.data
    if spec.output_type == "int8":
        for some in blocks(len(values), spec.output_dim):
            if (np.clip(np.rint(values[some]), -127, 127) != values[some]).any():
                raise InvalidBatch("int8 sketches are whole numbers from -127 to 127; send them as they came")
    return batch


def _row_space(columns: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """(T, B) such that B has orthonormal rows and M·x = y says no more and no less than B·x = y·T."""
    left, singular, right = np.linalg.svd(columns, full_matrices=False)
    rank = np.count_nonzero(singular > _RESOLVED * singular[0])
    return right[:rank].T / singular[:rank], np.ascontiguousarray(left[:, :rank].T)


def _rounding_variances(spec: Spec, sketches: Dense) -> NDArray[np.float64]:
    """Each value's mean squared error from its rounding to the output type, which is not to be fitted."""
    return np.square(spec.codec.steps(sketches)) / 12


def _narrowed(vectors: NDArray[np.float64], first_row: int) -> Dense:
    with np.errstate(over="ignore", under="ignore"):
        narrow = vectors.astype(np.float32)
    for place in np.flatnonzero(~np.isfinite(narrow).all(axis=1))[:1]:
        row = first_row + int(place)
        raise InvalidBatch("its reconstruction overflows float32 (±3.4e38)", row=row)
    return narrow


def basis_pursuit(basis: NDArray[np.float64], target: Vector, slack: float) -> tuple[Vector, bool]:
    """x, and whether it met both tolerances within ``MAX_STEPS``. The rows of ``basis`` are orthonormal."""
    count, input_dim = basis.shape
    length = float(np.linalg.norm(target))
    if count == input_dim:
        return target @ basis, True
    if length <= slack:
        return np.zeros(input_dim), True
    goal, slack = target / length, slack / length
    # A random subspace holds count/input_dim of a vector's squared length, so this is about ten times ‖x‖.
    pull = 10 * math.sqrt(input_dim / count)
    # The dual is linear while ‖Bᵀu‖∞ < 1, and a line search that starts deep in there can fail to leave.
    centre, multipliers, steps = np.zeros(input_dim), goal / np.abs(goal @ basis).max(), 0

    def primal(dual: Vector) -> Vector:
        free = centre + pull * (dual @ basis)
        return free - np.clip(free, -pull, pull)

    def negated_dual(dual: Vector) -> tuple[float, Vector]:
        checkpoint()
        vector, size = primal(dual), np.linalg.norm(dual)
        value = vector @ vector / (2 * pull) - goal @ dual + slack * size
        return float(value), basis @ vector - goal + slack / (size or 1) * dual

    # An answer need not be sharper than the data.
    tolerance, gap = TOLERANCE + slack, GAP + slack
    best, best_miss = centre, math.inf
    while steps < MAX_STEPS:
        found = scipy.optimize.minimize(
            negated_dual,
            multipliers,
            jac=True,
            method="L-BFGS-B",
            options={"maxfun": MAX_STEPS - steps, "ftol": 0, "gtol": tolerance / math.sqrt(count)},
        )
        # Starting the solver costs about as much as a few steps.
        multipliers, steps = found.x, steps + found.nfev + 5
        centre = primal(multipliers)
        miss = max(float(np.linalg.norm(basis @ centre - goal)) - slack, tolerance)
        # A round that is cut short can end worse than the one before.
        if miss <= best_miss:
            best, best_miss = centre, miss
        # Scaled until ‖Bᵀu‖∞ ≤ 1, any u proves that no solution has a norm below c·u − slack·‖u‖.
        proof = multipliers / max(np.abs(multipliers @ basis).max(), 1)
        least = goal @ proof - slack * np.linalg.norm(proof)
        if miss == tolerance and np.abs(centre).sum() <= least * (1 + gap):
            return centre * length, True
    return best * length, False


def pursuit_work(count: int, input_dim: int) -> int:
    """Roughly the nanoseconds that one call takes at most."""
    return MAX_STEPS * (60_000 + 100 * count + (10 + 2 * count // 3) * input_dim)
