"""When a Gaussian matrix keeps every vector of an infinite set. docs/mathematics.md has the proofs."""

import math
from typing import NamedTuple

from scipy.special import betaln

from isosketch.analysis.theory.bounds import HALF_STEP, clipping_allowances
from isosketch.analysis.theory.guarantee import RatioInterval
from isosketch.errors import InvalidOption
from isosketch.models.dimension import InfiniteSet, Manifold, SparseVectors, Subspace, Union

_GRID_SHARE = 0.01  # the share of delta that is spent on the allowance for rounded entries

CONDITIONS = {
    "subspace": "The plan keeps the lengths in a subspace that passes through the origin. It also keeps the "
    "distances in any shifted copy of that subspace.",
    "union": "Every subspace of the union must pass through the origin. If they do not, add 1 to dim.",
    "sparse": "The plan keeps the lengths of sparse vectors. To keep their distances, double nonzeros.",
    "manifold": "The manifold must be compact, connected and smooth, with no boundary. The plan covers "
    "straight-line distances, not distances along the manifold.",
    "width": "The width must be that of the unit vectors between the set's points, not that of the points.",
}
"""What a plan requires of each kind of set."""


class _Pieces(NamedTuple):
    """``exp(log_count)`` sets of unit vectors. Each has this Gaussian width and spans ``span`` dimensions."""

    width: float
    log_count: float
    span: int


def basis_of(shape: InfiniteSet) -> str:
    return "manifold-unconfirmed" if isinstance(shape, Manifold) else "gordon"


def check_fits(shape: InfiniteSet, input_dim: int | None) -> None:
    """Raise ``InvalidOption`` if the set needs an ``input_dim``, or a larger one."""
    if input_dim is None:
        if isinstance(shape, SparseVectors):
            raise InvalidOption("a plan for sparse vectors needs input_dim")
        return
    for name in ("dim", "nonzeros"):
        if getattr(shape, name, 0) > input_dim:
            raise InvalidOption(f"set.{name} is {getattr(shape, name)}, more than input_dim {input_dim}")


def keeps(shape: InfiniteSet, input_dim: int, output_dim: int, interval: RatioInterval, delta: float) -> bool:
    """Return whether the whole set is proved to stay in ``interval`` with probability at least 1 − delta."""
    width, log_count, span = _pieces(shape, input_dim)
    exponent = span * math.log(5) + log_count - math.log(_GRID_SHARE * delta)
    rounding = HALF_STEP * min(2 + 2 * math.sqrt(2 * exponent / output_dim), math.sqrt(input_dim))

    def holds(shift: float, risk: float) -> bool:
        delta_left = delta * (1 - _GRID_SHARE) - risk
        above = math.sqrt(interval.high) - 1 - rounding - shift
        below = 1 - math.sqrt(interval.low) - rounding - shift
        if delta_left <= 0 or min(above, below) <= 0:
            return False
        if isinstance(shape, Manifold):
            return output_dim >= _manifold_dimension(shape, min(above, below, 1 / 3), delta_left)
        deviation = width + math.sqrt(2 * (log_count + math.log(2 / delta_left)))
        # A Gaussian vector's mean length is below √k by at most 1/(2√k).
        return deviation / math.sqrt(output_dim) <= min(above, below - 1 / (2 * output_dim))

    return any(holds(shift, risk) for shift, risk in clipping_allowances(input_dim, output_dim))


def _pieces(shape: InfiniteSet, input_dim: int) -> _Pieces:
    if isinstance(shape, Subspace):
        return _Pieces(math.sqrt(shape.dim), 0, shape.dim)
    if isinstance(shape, Union):
        span = min(2 * shape.dim, input_dim)
        return _Pieces(math.sqrt(span), math.log(math.comb(shape.count, 2)), span)
    if isinstance(shape, SparseVectors):
        supports = -math.log(input_dim + 1) - betaln(input_dim - shape.nonzeros + 1, shape.nonzeros + 1)
        return _Pieces(math.sqrt(shape.nonzeros), max(0, float(supports)), shape.nonzeros)
    return _Pieces(0 if isinstance(shape, Manifold) else shape.width, 0, input_dim)


def _manifold_dimension(shape: Manifold, eta: float, delta: float) -> float:
    dim, log_volume = shape.dim, math.log(shape.volume)
    # The theorem needs volume / reach**dim to be large enough. Understating the reach is always allowed.
    log_reach = min(math.log(shape.reach), log_volume / dim - math.log(21 / (2 * math.sqrt(dim))))
    geometry = 24 * dim + 2 * dim * (math.log(math.sqrt(dim) / eta**2) - log_reach)
    return 18 / eta**2 * max(geometry + math.log(2) + 2 * log_volume, math.log(8 / delta))
