"""Differentially private sketches that are made in this process, so that no server sees the vectors.

An ordinary sketch is not private. This module needs the ``privacy`` extra, which installs OpenDP.
"""

from collections.abc import Mapping
from typing import Any

from isosketch.analysis.estimators import estimate_squared_distance
from isosketch.analysis.privacy import release
from isosketch.models.operations import Privacy, PrivacyOptions, Release
from isosketch.sketch.projector import Projector, as_projector
from isosketch.sketch.spec import Spec

__all__ = ["Privacy", "Release", "estimate_squared_distance", "project_private"]


def project_private(
    projection: Projector | Spec | Mapping[str, Any],
    vectors: Any,
    *,
    privacy_epsilon: float,
    privacy_delta: float,
    clip_norm: float,
    max_change: float | None = None,
) -> Release:
    """Clip each row, project it, and add Gaussian noise.

    The release is (``privacy_epsilon``, ``privacy_delta``)-differentially private against replacing one row
    by any other row. It does not hide the number or the order of the rows. Every call spends the budget
    again.

    Args:
        projection: A ``Projector``, a ``Spec``, or a dict of spec fields with a seed. It must have metric
            ``euclidean`` and output type ``float32``. Its seed may be public.
        vectors: Dense or SciPy sparse rows of shape (n, input_dim), or one vector of shape (input_dim,).
        privacy_epsilon: The ε of each row's budget, from 0.001 to 100.
        privacy_delta: The δ of each row's budget, from 1e-30 to 0.1.
        clip_norm: Longer rows are scaled down to this length. Choose it without looking at the rows.
        max_change: Protect only a change of one value by at most this much, which needs less noise. Each
            value is then clipped to ±``clip_norm``, and rows are not scaled.

    Returns:
        The float32 ``vectors`` of shape (n, output_dim), or (output_dim,) for one vector, and the
        ``privacy`` terms of the release.

    Raises:
        InvalidOption: An option is out of range, the projection has another metric or output type, or
            OpenDP is not installed.
        InvalidSpec: The spec is invalid or has no seed.
        InvalidBatch: The rows have the wrong width, or a value is not finite.
        LimitExceeded: The projection's matrix has more than 2²⁹ entries.

    Example:
        >>> import numpy as np
        >>> from isosketch.privacy import project_private
        >>> spec = {"input_dim": 100, "output_dim": 16, "seed": 1}
        >>> budget = {"privacy_epsilon": 1, "privacy_delta": 1e-6, "clip_norm": 10}
        >>> vectors, privacy = project_private(spec, np.ones((5, 100)), **budget)
        >>> vectors.shape, round(privacy.noise_scale / privacy.sensitivity, 1)
        ((5, 16), 4.5)
    """
    budget = {"privacy_epsilon": privacy_epsilon, "privacy_delta": privacy_delta}
    options = PrivacyOptions.parse(budget | {"clip_norm": clip_norm, "max_change": max_change})
    return release(as_projector(projection), vectors, options)
