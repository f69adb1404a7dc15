"""The base class of the families: the kinds of matrix that a spec can name."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar, Literal

from isosketch.errors import InvalidSpec
from isosketch.models.spec_fields import MAX_INPUT_DIM, FamilyName, Metric
from isosketch.sketch.laws import GaussianLaw
from isosketch.sketch.transform import Transform

if TYPE_CHECKING:
    from isosketch.sketch.spec import Parts, Spec

Basis = Literal[
    "chi-square",
    "beta",
    "convex-order",
    "chernoff",
    "chebyshev-sparse",
    "chebyshev-hadamard",
    "cauchy-median",
    "stages",
    "none",
]


class Family(ABC):
    name: ClassVar[FamilyName]
    options: ClassVar[tuple[str, ...]] = ()
    metrics: ClassVar[tuple[Metric, ...]] = ("euclidean", "cosine")
    """The metrics that the family supports. The first is the default."""
    max_input_dim: ClassVar[int] = MAX_INPUT_DIM
    seeded: ClassVar[bool] = True
    nested: ClassVar[bool] = True
    """A prefix of a sketch is the sketch at that smaller ``output_dim``, up to scale and rounding."""
    by_column: ClassVar[bool] = False
    """Each column can be drawn by itself, so a sparse row costs only as much as its non-zero values."""
    expands: ClassVar[bool] = True
    """``output_dim`` may be above ``input_dim``."""
    law: ClassVar[type[GaussianLaw] | None] = None
    """The law of the errors, where it is known well enough for intervals on single distances."""

    @property
    def fields(self) -> set[str]:
        """The spec fields that this family has beyond the common ones."""
        return {*self.options, "seed"} if self.seeded else set(self.options)

    def complete(self, fields: dict[str, Any], parts: Parts | None) -> dict[str, Any]:
        """Check the fields against one another, and return a copy with the family's defaults."""
        require(fields, "input_dim", "output_dim")
        input_dim, output_dim = fields["input_dim"], fields["output_dim"]
        if input_dim > self.max_input_dim:
            raise InvalidSpec(
                f"family {self.name} takes input_dim up to {self.max_input_dim}; found {input_dim}. "
                f"Families gaussian and sparse go up to {MAX_INPUT_DIM}."
            )
        if output_dim > input_dim and not self.expands:
            raise InvalidSpec(
                f"family {self.name} needs output_dim at most input_dim {input_dim}; found {output_dim}. "
                "Family gaussian can add dimensions."
            )
        return dict(fields)

    @abstractmethod
    def basis(self, spec: Spec) -> Basis:
        """The theorem that bounds the distortion of ``spec``."""

    def warnings(self, spec: Spec) -> list[str]:
        return []

    def transform(self, spec: Spec, parts: Parts) -> Transform:
        """The map that ``spec`` names. A chain has none of its own: ``Projector`` joins its stages."""
        raise NotImplementedError


def require(fields: dict[str, Any], *names: str) -> None:
    if missing := [name for name in names if name not in fields]:
        raise InvalidSpec(f"the spec needs {' and '.join(missing)}")
