"""The ℓ1 distance between two vectors, estimated from their ``cauchy`` sketches."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from isosketch.errors import InvalidBatch


def estimate_l1(first: ArrayLike, second: ArrayLike) -> NDArray[np.float64]:
    """The median of ``|first - second|`` over the last axis; the other axes broadcast.

    Each difference is the ℓ1 distance times a standard Cauchy variable, whose magnitude has median 1.
    The estimate is not a metric: it can break the triangle inequality.
    """
    left, right = np.asarray(first), np.asarray(second)
    if not (left.ndim and right.ndim and left.shape[-1] == right.shape[-1] > 0):
        raise InvalidBatch(
            f"sketches of one width are needed, but their shapes are {left.shape} and {right.shape}"
        )
    gaps = np.subtract(left, right, dtype=np.float64)
    np.abs(gaps, out=gaps)
    width = gaps.shape[-1]
    middle = width // 2
    # One pivot keeps NumPy on its vectorised selection, which np.median's two would leave.
    gaps.partition(middle, axis=-1)
    upper = gaps[..., middle]
    lower = upper if width % 2 else gaps[..., :middle].max(axis=-1)
    return np.asarray((lower + upper) / 2)


def estimate_squared_distance(first: ArrayLike, second: ArrayLike, noise_scale: float) -> NDArray[np.float64]:
    """‖first − second‖² − 2·output_dim·noise_scale² over the last axis; the other axes broadcast.

    For two private sketches this is unbiased for the squared distance between the plain sketches of the
    clipped rows. It can be negative. A sketch shares its noise with itself, so do not compare it with itself.
    """
    left, right = np.asarray(first), np.asarray(second)
    if not (left.ndim and right.ndim and left.shape[-1] == right.shape[-1] > 0):
        raise InvalidBatch(f"expected sketches of one width; found shapes {left.shape} and {right.shape}")
    gaps = np.subtract(left, right, dtype=np.float64)
    return np.asarray(np.square(gaps).sum(axis=-1) - 2 * gaps.shape[-1] * noise_scale**2)
