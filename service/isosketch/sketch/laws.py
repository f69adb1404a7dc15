"""The laws of the errors that a random matrix makes. Intervals on distances are built from their quantiles.

Each method takes ``miss``, the chance that its limits fail on either side. docs/search.md derives them.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class GaussianLaw:
    """A matrix of independent normal entries."""

    input_dim: int
    output_dim: int

    @property
    def mean_radius(self) -> float:
        """Mean |y| of a sketch's value, as a multiple of what a Gaussian matrix gives."""
        return 1.0

    @property
    def cosine_bias(self) -> float:
        """The cosine ρ of two vectors exceeds that of their sketches by about this × ρ(1 − ρ²) on average."""
        return 0.5 / max(self.output_dim - 2, 1)

    def squared_ratio(self, miss: float) -> tuple[float, float]:
        """Limits on a sketch's squared length over its vector's."""
        half = self.output_dim / 2
        low, high = scipy.special.gammaincinv(half, miss / 2), scipy.special.gammainccinv(half, miss / 2)
        return float(low) / half, float(high) / half

    def cosine_ratio(self, miss: float) -> float:
        """t such that the cosine distance of two sketches is within t and 1/t times that of their vectors."""
        if self.output_dim < 2:
            return 0.0
        share = float(scipy.special.betaincinv((self.output_dim - 1) / 2, self.output_dim / 2, miss / 2))
        return min(1.0, share / (1 - share))

    def sign_error(self, miss: float) -> float:
        """A limit on the error of a cosine that is estimated from the signs of one sketch."""
        return math.sqrt(math.pi * math.log(2 / miss) / self.output_dim)

    def code_error(self, gains: Floats, miss: float) -> Floats:
        """w such that a cosine ρ, estimated from a code with this gain, errs by at most w·√(1 − ρ²)."""
        return np.asarray(-scipy.special.ndtri(miss / 2) / math.sqrt(self.output_dim) / np.abs(gains))


class RotationLaw(GaussianLaw):
    """The first rows of a uniformly random rotation."""

    @property
    def mean_radius(self) -> float:
        return math.sqrt(self.input_dim) / _mean_chi(self.input_dim)

    @property
    def cosine_bias(self) -> float:
        return super().cosine_bias * (1 - self.output_dim / self.input_dim)

    def squared_ratio(self, miss: float) -> tuple[float, float]:
        d, k = self.input_dim, self.output_dim
        if k == d:
            return 1.0, 1.0
        shape = k / 2, (d - k) / 2
        low, high = scipy.special.betaincinv(*shape, miss / 2), scipy.special.betainccinv(*shape, miss / 2)
        return float(low) * d / k, float(high) * d / k

    def cosine_ratio(self, miss: float) -> float:
        if self.output_dim == self.input_dim:
            return 1.0
        return _rotation_cosine_ratio(self.input_dim, self.output_dim, miss) if self.output_dim > 1 else 0.0

    def sign_error(self, miss: float) -> float:
        d = self.input_dim
        return super().sign_error(miss) * _mean_chi(d) / _mean_chi(d - 1) if d > 1 else 0.0

    def code_error(self, gains: Floats, miss: float) -> Floats:
        d = self.input_dim
        cosines_squared = np.minimum(np.square(gains) * self.output_dim / d, 1.0)
        return np.asarray(
            np.sqrt(scipy.special.betainccinv(0.5, (d - 2) / 2, miss) * (1 / cosines_squared - 1))
        )


def _mean_chi(degrees: int) -> float:
    return math.sqrt(2) * math.exp(math.lgamma((degrees + 1) / 2) - math.lgamma(degrees / 2))


@lru_cache(maxsize=64)
def _rotation_cosine_ratio(d: int, k: int, miss: float) -> float:
    """The largest t with P(S < t·P) ≤ miss / 2, by an upper sum over a grid of P. See docs/mathematics.md."""
    beyond: Any = np.append(scipy.special.ndtr(np.linspace(6, -9, 1500)), 0.0)
    masses, tops = -np.diff(beyond, prepend=1.0), scipy.special.betainccinv(k / 2, (d - k) / 2, beyond)
    low, high = 0.0, 1.0
    for _ in range(16):
        middle = (low + high) / 2
        if masses @ scipy.special.betainc((k - 1) / 2, (d - k) / 2, middle * tops) <= miss / 2:
            low = middle
        else:
            high = middle
    return low
