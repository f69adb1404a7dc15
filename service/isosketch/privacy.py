"""Differentially private sketches, made in this process, so that no server sees the vectors.

Needs the ``privacy`` extra (OpenDP). An ordinary sketch is not private.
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
    """Clip rows (n, input_dim) to length ``clip_norm``, project them, and add Gaussian noise.

    The release is (``privacy_epsilon``, ``privacy_delta``)-differentially private for replacing one row by
    any other. With ``max_change`` it hides only a change of one value by that much, and values are clipped
    one by one. The number and order of the rows are not hidden. Every call spends the budget again.
    """
    options = PrivacyOptions.parse(
        {
            "privacy_epsilon": privacy_epsilon,
            "privacy_delta": privacy_delta,
            "clip_norm": clip_norm,
            "max_change": max_change,
        }
    )
    return release(as_projector(projection), vectors, options)
