"""The probability density that theory predicts for a ratio. Reports draw it behind the histogram."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from isosketch.analysis.measuring.rows import Floats
from isosketch.models.certificate import Certificate
from isosketch.models.certificate_2 import Certificate2
from isosketch.sketch.spec import Spec


class RatioDensity(NamedTuple):
    """A density curve. ``exact`` is false if it only approximates one pair's distribution over seeds."""

    label: str
    values: list[float]
    exact: bool


def ratio_density(certificate: Certificate, ratios: ArrayLike) -> RatioDensity | None:
    """Return the predicted density at ``ratios``, or None if it depends on the data or does not exist."""
    specs = certificate.stages or [certificate.spec]
    if certificate.measured.distance == "mahalanobis":
        specs = specs[1:]
    is_linear = certificate.measured.distance != "angle" and certificate.spec.get("metric") != "cosine"
    if len(specs) != 1 or not is_linear:
        return None
    spec, points = Spec.parse(specs[0]), np.asarray(ratios, dtype=np.float64)
    if spec.codec.needs_float_queries:
        return None
    density = spec_density(spec, points)
    if (
        isinstance(certificate, Certificate2)
        and certificate.options.distances == "plain"
        and spec.metric != "l1"
    ):
        density = spec_density(spec, points**2)
        density = density and density._replace(values=(2 * points * density.values).tolist())
    return density and density._replace(
        exact=density.exact and spec.codec.lossless and certificate.guarantee.basis != "none"
    )


def spec_density(spec: Spec, ratios: ArrayLike) -> RatioDensity | None:
    """Return the density of one vector's ratio over all seeds, before the sketch is rounded for output."""
    points = np.maximum(np.asarray(ratios, dtype=np.float64), 1e-12)
    basis, input_dim, output_dim = spec.basis, spec.input_dim, spec.output_dim
    exact = basis in ("chi-square", "beta")
    if basis in ("beta", "chebyshev-hadamard"):
        if output_dim >= input_dim:
            return None
        label = f"Beta law of a random subspace, {input_dim} → {output_dim}"
        share = output_dim / input_dim
        values = share * _beta(output_dim / 2, (input_dim - output_dim) / 2, share * points)
    elif basis == "cauchy-median":
        label, exact = f"median of {output_dim} Cauchy magnitudes", output_dim % 2 == 1
        half = (output_dim + 1) / 2
        values = _beta(half, half, 2 / np.pi * np.arctan(points)) * 2 / (np.pi * (1 + points**2))
    elif spec.seed is not None:
        label, shape = f"chi-square law for output_dim {output_dim}", output_dim / 2
        values = np.exp(shape * (np.log(shape * points) - points) - special.gammaln(shape)) / points
    else:
        return None
    return RatioDensity(label, values.tolist(), exact)


def _beta(first: float, second: float, points: Floats) -> Floats:
    inside = np.minimum(points, 1 - 1e-12)
    logs = (first - 1) * np.log(inside) + (second - 1) * np.log1p(-inside) - special.betaln(first, second)
    return np.where(points < 1, np.exp(logs), 0)
