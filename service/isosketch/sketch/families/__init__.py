"""The table of families. Each family's module draws its matrix, applies it, and names its theorem."""

from collections.abc import Mapping
from typing import Any

from isosketch.sketch.families.achlioptas import Achlioptas
from isosketch.sketch.families.cauchy import Cauchy
from isosketch.sketch.families.chain import Chain
from isosketch.sketch.families.family import Family
from isosketch.sketch.families.gaussian import Gaussian
from isosketch.sketch.families.hadamard import Hadamard
from isosketch.sketch.families.matrix import Matrix
from isosketch.sketch.families.orthogonal import Orthogonal
from isosketch.sketch.families.rademacher import Rademacher
from isosketch.sketch.families.sparse import SparseSigns
from isosketch.sketch.families.sphere import Sphere

FAMILIES: dict[str, Family] = {
    family.name: family()
    for family in (
        Gaussian,
        Orthogonal,
        Sphere,
        Rademacher,
        Achlioptas,
        SparseSigns,
        Hadamard,
        Cauchy,
        Matrix,
        Chain,
    )
}

# Past this width, drawing an orthogonal matrix takes seconds.
DEFAULT_ORTHOGONAL_UP_TO = 4096


def default_family(fields: Mapping[str, Any]) -> Family:
    """The family of a spec that names none."""
    if fields.get("metric") == "l1":
        return FAMILIES["cauchy"]
    fits = fields.get("output_dim", 0) <= fields.get("input_dim", 0) <= DEFAULT_ORTHOGONAL_UP_TO
    return FAMILIES["orthogonal" if fits else "gaussian"]
