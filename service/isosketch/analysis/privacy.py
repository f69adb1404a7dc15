"""Differentially private sketches: clip each row, project it, and add Gaussian noise.

The product is computed in float64, with the same matrix that the sensitivity is computed from. The exact
kernels are not used, because they round each row relative to its own magnitude. Noisy output does not need
their identical bytes.
"""

import importlib.util
import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from isosketch.analysis.dense_matrix import dense_columns, dense_columns_cost
from isosketch.analysis.measuring.rows import Floats, densify
from isosketch.batch import Dense, as_batch, shaped_like
from isosketch.errors import InvalidOption
from isosketch.models.operations import Privacy, PrivacyOptions, Release
from isosketch.sketch.norms import check_finite
from isosketch.sketch.projector import Projector
from isosketch.sketch.spec import Spec
from isosketch.work import BLOCK_ENTRIES, Cost, blocks

# The grid step is this many bits below the longest possible sketch. That leaves room for noise in an int64.
_GRID_BITS = 36

# OpenDP's time to draw one value and to search for the noise scale, in nanoseconds.
_NOISE_WORK = 25_000
_SEARCH_WORK = 300_000_000
_VALUES_PER_CALL = 2048


class Quantizer:
    """Clip and project rows, and round the sketches to whole multiples of ``grid``.

    A change that the options protect moves these integers by at most ``sensitivity / grid``.
    """

    def __init__(self, columns: Floats, options: PrivacyOptions) -> None:
        self._columns, self._options = columns, options
        (input_dim, output_dim), clip = columns.shape, options.clip_norm
        squares = np.einsum("ij,ij->i", columns, columns)
        if options.max_change is None:
            longest, moved = clip, 2 * clip * _largest_singular_value(columns)
        else:
            # Both values were rounded to float32, which can widen the change.
            change = min(options.max_change + 2.0**-23 * clip, 2 * clip)
            longest, moved = clip * math.sqrt(input_dim), change * math.sqrt(squares.max())
        reach = longest * math.sqrt(squares.sum())
        self.grid = math.ldexp(1.0, math.frexp(reach)[1] - _GRID_BITS)
        # Each of the two sketches has the rounding error of its sums, in any order, plus half a grid step.
        rounding = 2 * (input_dim * 2.0**-52 * reach + math.sqrt(output_dim) * self.grid / 2)
        # The factor covers the rounding error of the clipping and of the lines above. The result is rounded
        # up to 20 bits, so that it does not depend on the last bits of this machine's LAPACK.
        fraction, exponent = math.frexp((moved + rounding) * (1 + 2.0**-20))
        self.sensitivity = math.ldexp(math.ceil(fraction * 2**20), exponent - 20)

    def __call__(self, rows: Dense) -> NDArray[np.int64]:
        values, clip = rows.astype(np.float64), self._options.clip_norm
        if self._options.max_change is None:
            values *= clip / np.maximum(np.linalg.norm(values, axis=1, keepdims=True), clip)
        else:
            # Scaling the row would spread a change of one value over all of them.
            np.clip(values, -clip, clip, out=values)
        return np.asarray(np.rint(values @ self._columns / self.grid), dtype=np.int64)


def release(projector: Projector, vectors: Any, options: PrivacyOptions) -> Release:
    """Return noisy sketches (n, output_dim). Each call spends the privacy budget of every row again."""
    spec = projector.spec
    check_releasable(spec)
    batch = as_batch(vectors, spec.input_dim)
    check_finite(batch)
    quantize, offset = Quantizer(dense_columns(projector), options), projector.offset()
    grid = quantize.grid
    gaussian = GaussianNoise(quantize.sensitivity / grid, options.privacy_epsilon, options.privacy_delta)
    sketches = np.empty((batch.shape[0], spec.output_dim), dtype=np.float32)
    for block in blocks(len(sketches), max(spec.input_dim, spec.output_dim)):
        rows = densify(batch[block])
        with np.errstate(over="ignore", under="ignore"):
            sketches[block] = gaussian.add(quantize(rows)) * grid + offset
    if not np.isfinite(sketches).all():
        raise InvalidOption(f"clip_norm {options.clip_norm:g} makes the noisy sketches overflow float32")
    asked = options.model_dump(include=set(PrivacyOptions.model_fields))
    found = {"rho": gaussian.rho, "sensitivity": quantize.sensitivity, "noise_scale": gaussian.scale * grid}
    return Release(shaped_like(vectors, sketches), Privacy(**asked, **found))


def release_cost(projector: Projector, count: int) -> Cost:
    """Return the cost of :func:`release` for ``count`` rows. Factors are nanoseconds or bytes per item."""
    input_dim, output_dim = projector.spec.input_dim, projector.spec.output_dim
    entries, rank, widest = input_dim * output_dim, min(input_dim, output_dim), max(input_dim, output_dim)
    work, nbytes = dense_columns_cost(projector)
    sensitivity_work = entries * (4 + rank // 20) + rank**3 // 4
    row_work = output_dim * _NOISE_WORK + 10 * input_dim + entries // 4
    block_values = min(count * widest, max(widest, BLOCK_ENTRIES))
    nbytes += 16 * rank**2 + 8 * input_dim + 5 * count * output_dim + 40 * block_values
    return Cost(work + _SEARCH_WORK + sensitivity_work + count * row_work, nbytes)


def check_releasable(spec: Spec) -> None:
    """Raise ``InvalidOption`` if OpenDP is missing, or if the spec's sketches cannot be made private."""
    if importlib.util.find_spec("opendp") is None:
        raise InvalidOption(
            "differential privacy needs OpenDP, which is not installed where the noise would be added. "
            'Install isosketch there with its privacy extra: pip install ".[privacy]" in a clone.'
        )
    if spec.metric != "euclidean" or not spec.codec.lossless:
        raise InvalidOption(
            "private sketches need a projection with metric euclidean and output_type float32, so that "
            f"distances can be corrected for the noise; found {spec.metric} and {spec.output_type}. "
            "For cosine similarity, send rows of unit length with clip_norm=1."
        )


def _largest_singular_value(columns: Floats) -> float:
    """Return an upper bound, which includes the rounding error of the Gram matrix and its eigenvalue."""
    gram = columns.T @ columns if len(columns) >= columns.shape[1] else columns @ columns.T
    error = (max(columns.shape) + 16 * len(gram)) * 2.0**-52 * gram.trace()
    return math.sqrt(np.linalg.eigvalsh(gram)[-1] + error)


class GaussianNoise:
    """The smallest discrete Gaussian noise that OpenDP accepts for a budget and an ℓ2 sensitivity."""

    def __init__(self, sensitivity: float, epsilon: float, delta: float) -> None:
        self.scale = sensitivity * _scale_for(epsilon, delta)
        self._measurement = _gaussian(self.scale)
        self.rho = float(self._measurement.map(sensitivity))
        # The scale was found for sensitivity 1, so check the budget on the measurement that adds the noise.
        if _epsilon(self._measurement, sensitivity, delta) > epsilon:
            raise InvalidOption(f"OpenDP finds no noise for privacy_epsilon {epsilon}, privacy_delta {delta}")

    def add(self, values: NDArray[np.int64]) -> NDArray[np.int64]:
        """Add independent noise to each value, from a secure generator that takes no seed."""
        flat = values.reshape(-1)
        noisy = np.empty_like(flat)
        for block in blocks(flat.size, 1, _VALUES_PER_CALL):
            noisy[block] = self._measurement(flat[block].tolist())
        return noisy.reshape(values.shape)


def _gaussian(scale: float) -> Any:
    # Avoid opendp.prelude, which also imports scikit-learn and other packages if they are installed.
    from opendp.domains import atom_domain, vector_domain
    from opendp.measurements import make_gaussian
    from opendp.metrics import l2_distance
    from opendp.mod import enable_features

    # OpenDP keeps make_gaussian and the conversion from zCDP behind this switch.
    enable_features("contrib")
    return make_gaussian(vector_domain(atom_domain(T="i64")), l2_distance(T=float), scale)


def _epsilon(measurement: Any, sensitivity: float, delta: float) -> float:
    from opendp.combinators import make_zCDP_to_approxDP

    converted: Any = make_zCDP_to_approxDP(measurement)
    return float(converted.map(sensitivity).epsilon(delta))


@lru_cache(maxsize=256)
def _scale_for(epsilon: float, delta: float) -> float:
    """Return the noise scale for sensitivity 1, with a margin for rounding when it is multiplied."""
    from opendp.mod import binary_search

    least = binary_search(lambda scale: _epsilon(_gaussian(scale), 1.0, delta) <= epsilon, bounds=(0.02, 1e5))
    return float(least) * (1 + 2.0**-30)
