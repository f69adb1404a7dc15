"""Recover vectors from sketches: by the adjoint, as the shortest fit, or as the fit of least ℓ1 norm."""

import math
from typing import Any, get_args

import numpy as np
import scipy.optimize

from isosketch.analysis.dense_matrix import dense_columns, dense_columns_cost
from isosketch.analysis.measuring.rows import Floats, densify
from isosketch.batch import Batch, Dense, as_batch
from isosketch.errors import InvalidBatch, InvalidOption
from isosketch.models.operations import Reconstruction, RecoveryMethod
from isosketch.models.spec_fields import center_values
from isosketch.sketch.norms import check_finite
from isosketch.sketch.projector import Projector
from isosketch.sketch.spec import Spec
from isosketch.work import BLOCK_ENTRIES, Cost, blocks, checkpoint

# If the matrix shrinks a direction by more than this, a float32 sketch holds only rounding error of it.
_RESOLVED = 2.0**-23

MAX_STEPS = 4000
TOLERANCE = 1e-6
"""The largest error in the constraint at which ``sparse`` stops, relative to the length of the target."""
GAP = 1e-4
"""The largest relative excess over the least possible ℓ1 norm at which ``sparse`` stops."""


def reconstruct(projector: Projector, sketches: Any, method: RecoveryMethod = "least_norm") -> Reconstruction:
    """Recover vectors (n, input_dim) from sketches in the form that ``projector.project`` returns."""
    spec = projector.spec
    check_reconstructable(spec, method)
    batch = _sketch_batch(spec, sketches)
    count = batch.shape[0]
    columns, offset = dense_columns(projector), projector.offset()
    center = center_values(spec.center) if spec.center else np.float32(0)
    recovered = np.empty((count, spec.input_dim), np.float32)
    residuals, converged = np.zeros(count), np.ones(count, bool)
    if method != "adjoint":
        to_coordinates, basis = _row_space(columns)
    for block in blocks(count, max(spec.input_dim, spec.output_dim)):
        checkpoint()
        stored = densify(batch[block])
        try:
            targets = spec.codec.decode(stored.astype(np.uint8) if spec.codec.packed else stored) - offset
        except InvalidBatch as error:
            raise error.shifted(block.start) from None
        if method == "adjoint":
            vectors = targets @ columns.T
        elif method == "least_norm":
            vectors = targets @ to_coordinates @ basis
        else:
            # The solver must not fit the error of rounding to the output type, which is uniform over a step.
            variances = np.square(spec.codec.steps(stored)) / 12
            slacks = np.sqrt(variances @ np.square(to_coordinates).sum(axis=1))
            pairs = zip(targets @ to_coordinates, slacks, strict=True)
            solved = [basis_pursuit(basis, target, slack) for target, slack in pairs]
            vectors = np.array([vector for vector, _ in solved])
            converged[block] = [done for _, done in solved]
        recovered[block] = _to_float32(vectors + center, block.start)
        missed = np.linalg.norm((recovered[block] - center) @ columns - targets, axis=1)
        lengths = np.linalg.norm(targets, axis=1)
        np.divide(missed, lengths, out=residuals[block], where=lengths > 0)
    return Reconstruction(recovered, residuals, converged)


def least_norm(projector: Projector, sketches: Any) -> Dense:
    """Return the shortest vectors with these sketches: subtract the offset, and apply the pseudo-inverse."""
    return reconstruct(projector, sketches, "least_norm").vectors


def reconstruct_cost(projector: Projector, count: int, method: RecoveryMethod) -> Cost:
    """Return the cost of :func:`reconstruct` for ``count`` sketches, if none of them converges.

    Factors are nanoseconds or bytes for each item counted.
    """
    input_dim, output_dim = projector.spec.input_dim, projector.spec.output_dim
    entries, rank, widest = input_dim * output_dim, min(input_dim, output_dim), max(input_dim, output_dim)
    work, nbytes = dense_columns_cost(projector)
    work += count * (100 + 20 * widest + entries // 4)
    nbytes += count * (4 * input_dim + 9) + 48 * min(count * widest, max(widest, BLOCK_ENTRIES))
    if method != "adjoint":  # the SVD
        work += entries * (30 + rank // 2) + rank**3 // 2
        nbytes += 32 * entries + 48 * rank**2
    if method == "sparse":
        step_work = 60_000 + 100 * rank + (10 + 2 * rank // 3) * input_dim
        work += count * MAX_STEPS * step_work
    return Cost(work, nbytes)


def check_reconstructable(spec: Spec, method: str) -> None:
    """Raise ``InvalidOption`` if the method is unknown, or if the spec's sketches keep too little."""
    if method not in get_args(RecoveryMethod):
        raise InvalidOption(f"method must be one of {', '.join(get_args(RecoveryMethod))}; found {method!r}")
    if spec.codec.signs_only:
        raise InvalidOption(f"output_type {spec.output_type} keeps only signs, so no vector can be recovered")
    if spec.codec.packed and method == "sparse":
        raise InvalidOption(f"method sparse cannot read output_type {spec.output_type}; use least_norm")


def _sketch_batch(spec: Spec, sketches: Any) -> Batch:
    batch = as_batch(sketches)
    codec = spec.codec
    if batch.shape[0] and batch.shape[1] != codec.width:
        expected = f"{codec.width} bytes" if codec.packed else f"output_dim {codec.width}"
        raise InvalidBatch(f"sketches have {batch.shape[1]} values; expected {expected}")
    check_finite(batch)
    if np.issubdtype(codec.dtype, np.integer):
        values, top = batch if isinstance(batch, np.ndarray) else batch.data, np.iinfo(codec.dtype).max
        least = 0 if codec.packed else -top
        pieces = (values[block] for block in blocks(len(values), spec.output_dim))
        if any((np.clip(np.rint(piece), least, top) != piece).any() for piece in pieces):
            raise InvalidBatch(f"{spec.output_type} sketches must be whole numbers from {least} to {top}")
    return batch


def _row_space(columns: Floats) -> tuple[Floats, Floats]:
    """Return (T, B) such that B has orthonormal rows, and M·x = y is equivalent to B·x = y·T."""
    left, singular, right = np.linalg.svd(columns, full_matrices=False)
    rank = np.count_nonzero(singular > _RESOLVED * singular[0])
    return right[:rank].T / singular[:rank], np.ascontiguousarray(left[:, :rank].T)


def _to_float32(vectors: Floats, first_row: int) -> Dense:
    with np.errstate(over="ignore", under="ignore"):
        narrow = vectors.astype(np.float32)
    finite = np.isfinite(narrow).all(axis=1)
    if not finite.all():
        row = first_row + int(finite.argmin())
        raise InvalidBatch("its reconstruction overflows float32 (±3.4e38)", row=row)
    return narrow


def basis_pursuit(basis: Floats, target: Floats, slack: float) -> tuple[Floats, bool]:
    """Find the x of least ℓ1 norm with ‖B·x − target‖ ≤ slack, where B is ``basis``, with orthonormal rows.

    Each round adds a quadratic penalty on the distance from the previous x, which makes the dual problem
    smooth. L-BFGS-B then solves that problem for the multipliers u.

    Returns:
        x, and whether it met ``TOLERANCE`` and ``GAP`` within ``MAX_STEPS``.
    """
    count, input_dim = basis.shape
    length = float(np.linalg.norm(target))
    if count == input_dim:
        return target @ basis, True
    if length <= slack:
        return np.zeros(input_dim), True
    goal, slack = target / length, slack / length
    # A random subspace holds count/input_dim of a vector's squared length, so this is about ten times ‖x‖.
    pull = 10 * math.sqrt(input_dim / count)
    # The dual is linear where ‖Bᵀu‖∞ < 1. A line search can get stuck there, so start on the boundary.
    centre, multipliers, steps = np.zeros(input_dim), goal / np.abs(goal @ basis).max(), 0

    def primal(dual: Floats) -> Floats:
        free = centre + pull * (dual @ basis)
        return free - np.clip(free, -pull, pull)

    def negated_dual(dual: Floats) -> tuple[float, Floats]:
        checkpoint()
        vector, size = primal(dual), np.linalg.norm(dual)
        value = vector @ vector / (2 * pull) - goal @ dual + slack * size
        return float(value), basis @ vector - goal + slack / (size or 1) * dual

    # The solution need not be more precise than the data.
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
        # Any u with ‖Bᵀu‖∞ ≤ 1 proves that no solution has an ℓ1 norm below goal·u − slack·‖u‖.
        proof = multipliers / max(np.abs(multipliers @ basis).max(), 1)
        least = goal @ proof - slack * np.linalg.norm(proof)
        if miss == tolerance and np.abs(centre).sum() <= least * (1 + gap):
            return centre * length, True
    return best * length, False
