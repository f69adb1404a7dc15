"""Estimators of the distance between two vectors, from Cauchy sketches or from private sketches."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from isosketch.errors import InvalidBatch


def estimate_l1(first: ArrayLike, second: ArrayLike) -> NDArray[np.float64]:
    """Estimate the ℓ1 distance between vectors from their ``cauchy`` sketches.

    The estimate is the median of ``|first - second|``. Each difference is the ℓ1 distance times a standard
    Cauchy variable, whose magnitude has median 1. The estimate is not a metric, because it can break the
    triangle inequality.

    Args:
        first: Sketches of shape (..., output_dim).
        second: Sketches of shape (..., output_dim) from the same projection. The leading axes broadcast.

    Returns:
        The distances, in the broadcast shape without its last axis.

    Raises:
        InvalidBatch: The last axes differ in length, or are empty.

    Example:
        >>> import isosketch
        >>> spec = {"family": "cauchy", "input_dim": 3, "output_dim": 2001, "seed": 1}
        >>> a, b = isosketch.Projector(spec).project([[1, 2, 3], [2, 0, 3]])
        >>> round(float(isosketch.estimate_l1(a, b)))
        3
    """
    gaps = _differences(first, second)
    np.abs(gaps, out=gaps)
    width = gaps.shape[-1]
    middle = width // 2
    # NumPy's vectorised selection needs a single pivot. np.median would pass two.
    gaps.partition(middle, axis=-1)
    upper = gaps[..., middle]
    lower = upper if width % 2 else gaps[..., :middle].max(axis=-1)
    return np.asarray((lower + upper) / 2)


def estimate_squared_distance(first: ArrayLike, second: ArrayLike, noise_scale: float) -> NDArray[np.float64]:
    """Estimate the squared distance between private sketches, without the part that their noise adds.

    The estimate is ‖first − second‖² − 2·output_dim·noise_scale². It is unbiased for the squared distance
    between the noiseless sketches of the clipped rows, and it can be negative. The two noises must be
    independent, so do not compare a sketch with itself.

    Args:
        first: Private sketches of shape (..., output_dim).
        second: Private sketches of shape (..., output_dim). The leading axes broadcast.
        noise_scale: The ``privacy.noise_scale`` of their release.

    Returns:
        The squared distances, in the broadcast shape without its last axis.

    Raises:
        InvalidBatch: The last axes differ in length, or are empty.

    Example:
        >>> from isosketch.privacy import estimate_squared_distance
        >>> float(estimate_squared_distance([0, 0], [3, 4], noise_scale=0.5))
        24.0
    """
    gaps = _differences(first, second)
    return np.asarray(np.square(gaps).sum(axis=-1) - 2 * gaps.shape[-1] * noise_scale**2)


def _differences(first: ArrayLike, second: ArrayLike) -> NDArray[np.float64]:
    left, right = np.asarray(first), np.asarray(second)
    if not (left.ndim and right.ndim and left.shape[-1] == right.shape[-1] > 0):
        raise InvalidBatch(f"expected sketches of one width; found shapes {left.shape} and {right.shape}")
    return np.asarray(np.subtract(left, right, dtype=np.float64))
