"""A spec: the frozen value that fixes every byte of a sketch, and the id derived from it."""

from __future__ import annotations

import hashlib
import math
import secrets
from collections.abc import Mapping, Sequence
from functools import lru_cache
from types import MappingProxyType
from typing import Any, Literal, Never, Self

import numpy as np
import rfc8785
from numpy.typing import ArrayLike
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from isosketch.errors import InvalidSpec, quote
from isosketch.models import spec_fields as field
from isosketch.models.base import invalid
from isosketch.models.spec_fields import SpecFields
from isosketch.sketch.families import FAMILIES, default_family
from isosketch.sketch.families.family import Basis, Family
from isosketch.sketch.laws import GaussianLaw
from isosketch.sketch.outputs import CODECS, Codec

Parts = Mapping[str, "Spec | bytes"]
"""What a ``chain`` or ``matrix`` spec refers to: stage specs by id, and stored matrices by address."""

NO_PARTS: Parts = MappingProxyType({})

_COMMON_FIELDS = {"format", "family", "input_dim", "output_dim", "metric", "output_type"}
_CODEC_FIELDS = {name: codec.name for codec in CODECS.values() for name in codec.options}


def _omitted_at(default: object) -> Any:
    return Field(default, exclude_if=lambda value: value == default)


class Spec(BaseModel):
    """The settings that fix every byte of a sketch. The same spec has the same id on every deployment.

    Args:
        input_dim: The length of the vectors.
        output_dim: The number of dimensions of the sketches. For ``trellis``, the default is input_dim.
        seed: A whole number that fixes the random matrix. The default is 128 random bits.
        family: The kind of matrix. The default is ``orthogonal`` when output_dim ≤ input_dim ≤ 4096,
            and ``gaussian`` otherwise.
        metric: ``euclidean`` (the default), ``cosine``, or ``l1`` for the family ``cauchy``.
        output_type: ``float32`` (the default), ``float16``, ``int8``, ``bits`` or ``trellis``.
        bits_per_dim: For ``trellis``, 0.5, 1, 2, 3 or 4 (the default).
        center: For ``trellis``, a vector to subtract from every row, such as the mean of some rows.
        int8_range: For ``int8``, the value that becomes 127.
        density: For ``achlioptas``, the share of entries that are not zero.
        nonzeros: For ``sparse``, the number of entries in a column that are not zero.
        matrix: For ``matrix``, the address of the stored matrix.
        method: For ``matrix``, how it was made.
        stages: For ``chain``, the ids of its stages.
        format: The sketch format, 1.

    Raises:
        InvalidSpec: A field is unknown, missing or out of range, or contradicts another.

    Example:
        >>> spec = Spec(input_dim=8, output_dim=4, seed=1, output_type="int8")
        >>> spec.family, spec.int8_range
        ('orthogonal', 1.0)
    """

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        json_schema_extra={"description": "A complete spec. It has the same id on every deployment."},
    )

    format: field.Format = 1
    family: field.FamilyName
    input_dim: field.InputDim
    output_dim: field.OutputDim
    seed: field.Seed | None = _omitted_at(None)
    density: field.Density | None = _omitted_at(None)
    nonzeros: field.OutputDim | None = _omitted_at(None)
    matrix: field.MatrixAddress | None = _omitted_at(None)
    method: field.Method | None = _omitted_at(None)
    stages: field.Stages | None = _omitted_at(None)
    metric: field.Metric = _omitted_at("euclidean")
    output_type: field.OutputType = _omitted_at("float32")
    int8_range: field.Int8Range | None = _omitted_at(None)
    bits_per_dim: field.BitsPerDim | None = _omitted_at(None)
    center: field.Center | None = _omitted_at(None)

    def __init__(
        self,
        /,
        *,
        input_dim: int | None = None,
        output_dim: int | None = None,
        seed: int | str | None = None,
        family: field.FamilyName | None = None,
        metric: field.Metric | None = None,
        output_type: field.OutputType | None = None,
        int8_range: float | None = None,
        bits_per_dim: float | None = None,
        center: ArrayLike | None = None,
        density: float | Literal["auto"] | None = None,
        nonzeros: int | None = None,
        matrix: str | None = None,
        method: field.Method | None = None,
        stages: Sequence[str] | None = None,
        format: Literal[1] | None = None,
        **unknown: Never,
    ) -> None:
        fields = {name: value for name, value in locals().items() if name in SpecFields.model_fields}
        super().__init__(**_complete(_checked(fields | unknown), None))

    # Validation must skip __init__, or a stored spec that has lost its seed would get a random one.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    def __setstate__(self, state: dict[Any, Any]) -> None:
        # A pickle from an earlier release lacks the fields that were added since.
        defaults = {name: info.default for name, info in Spec.model_fields.items()}
        super().__setstate__(state | {"__dict__": defaults | state["__dict__"]})

    @model_validator(mode="after")
    def _require_complete(self) -> Self:
        given = {name: value for name, value in self if value is not None}
        if missing := _complete(given, None).keys() - given.keys():
            raise InvalidSpec(f"a complete {self.family} spec has {', '.join(sorted(missing))}")
        return self

    @classmethod
    def parse(cls, value: Spec | SpecFields | Mapping[str, Any], parts: Parts = NO_PARTS) -> Spec:
        """Check a spec and fill in its defaults.

        Args:
            value: The fields of a spec, or a response or certificate that holds a ``spec``.
            parts: For a chain, its stages by id. They give the dimensions that ``value`` leaves out.

        Raises:
            InvalidSpec: The spec is not valid, or does not match the id beside it.
        """
        return cls._parse(value, parts, needs_seed=False)

    @classmethod
    def parse_complete(cls, value: Spec | Mapping[str, Any], parts: Parts = NO_PARTS) -> Spec:
        """Like ``parse``, but a missing seed is an error, so the spec names exactly one projection."""
        return cls._parse(value, parts, needs_seed=True)

    @classmethod
    def _parse(cls, value: BaseModel | Mapping[str, Any], parts: Parts, needs_seed: bool) -> Spec:
        if isinstance(value, Spec):
            return value
        outer = _as_mapping(value)
        inner = _as_mapping(outer["spec"]) if "spec" in outer else outer
        given = _checked(inner)
        spec = cls.model_validate(_complete(given, parts or None))
        if needs_seed and spec.seed is not None and "seed" not in given:
            raise InvalidSpec("the spec has no seed, so it would be another projection each time; add one")
        claimed = outer.get("projection_id", outer.get("id"))
        if isinstance(claimed, str) and claimed.startswith("prj_") and claimed != spec.id:
            raise InvalidSpec(f"the spec has id {spec.id}, but the id beside it is {quote(claimed)}")
        return spec

    def to_dict(self) -> dict[str, Any]:
        """The canonical fields, as JSON values."""
        return self.model_dump(mode="json")

    def canonical(self) -> bytes:
        """The canonical JSON (RFC 8785) that the id is a hash of."""
        return rfc8785.dumps(self.to_dict())

    @property
    def id(self) -> str:
        """The projection's id: ``prj_`` and a hash of the canonical fields."""
        return _identify(self)

    def replace(self, **changes: object) -> Spec:
        """A copy with some fields changed. An option that had its default value gets the new default."""
        current = self.to_dict()
        family = FAMILIES[self.family]
        for name, default in self.codec.defaults(family, self.output_dim).items():
            if current[name] == default:
                del current[name]
        if family.seeded:
            bare = {"input_dim": self.input_dim, "output_dim": self.output_dim}
            for name, default in family.complete(bare, None).items():
                if name in family.options and current[name] == default:
                    del current[name]
        return Spec.parse(current | changes)

    @property
    def codec(self) -> Codec:
        """The output type: the dtype and width of a sketch, and how to encode and decode it."""
        return CODECS[self.output_type](self)

    @property
    def basis(self) -> Basis:
        """The name of the theorem that bounds this projection's distortion, or ``none``."""
        return FAMILIES[self.family].basis(self)

    @property
    def law(self) -> GaussianLaw | None:
        """The law of the matrix's errors, from which intervals on distances come. None if it is not known."""
        law = FAMILIES[self.family].law
        return law(self.input_dim, self.output_dim) if law else None

    @property
    def needs(self) -> tuple[str, ...]:
        """The addresses of the parts that this spec names."""
        return self.stages or ((self.matrix,) if self.matrix else ())

    @property
    def warnings(self) -> list[str]:
        """Sentences about settings that are valid but probably not what the user wants."""
        found = FAMILIES[self.family].warnings(self)
        if self.output_dim > self.input_dim and not self.codec.packed:
            found.append(
                f"output_dim {self.output_dim} is above input_dim {self.input_dim}: "
                "the sketches have more dimensions than the vectors."
            )
        return found + self.codec.warnings()


@lru_cache(maxsize=1024)
def _identify(spec: Spec) -> str:
    return "prj_" + hashlib.sha256(spec.canonical()).hexdigest()[:32]


def _as_mapping(value: object) -> Mapping[str, Any]:
    if isinstance(value, BaseModel):
        return value.model_dump(exclude_none=True)
    if not isinstance(value, Mapping):
        raise InvalidSpec(f"a spec is an object with input_dim and output_dim; found {type(value).__name__}")
    return value


def _checked(fields: Mapping[str, Any]) -> dict[str, Any]:
    """The fields that are not null, each checked by itself."""
    plain = {name: item.item() if isinstance(item, np.generic) else item for name, item in fields.items()}
    try:
        return {name: item for name, item in SpecFields.model_validate(plain) if item is not None}
    except ValidationError as error:
        raise invalid(error.errors(), "field", SpecFields.model_fields, InvalidSpec) from None


def _complete(given: dict[str, Any], parts: Parts | None) -> dict[str, Any]:
    """Check the fields against one another, and fill in every default."""
    codec = CODECS[given.get("output_type", "float32")]
    given = codec.choose_projection(given)
    family = FAMILIES[given["family"]] if "family" in given else default_family(given)
    if foreign := given.keys() - _COMMON_FIELDS - _CODEC_FIELDS.keys() - family.fields:
        name = min(foreign)
        owners = ", ".join(other.name for other in FAMILIES.values() if name in other.fields)
        raise InvalidSpec(f"{name} is not a field of family {family.name}; it belongs to {owners}")
    spec = {"format": 1, "family": family.name, "metric": family.metrics[0], "output_type": "float32"}
    complete = family.complete(spec | given, parts)
    if family.seeded and "seed" not in complete:
        complete["seed"] = str(secrets.randbits(128))
    _check_metric(family, complete)
    for name, owner in _CODEC_FIELDS.items():
        if name in complete and owner != codec.name:
            raise InvalidSpec(f"{name} needs output_type {owner}; found {codec.name}")
    codec.check(family, complete)
    return codec.defaults(family, complete["output_dim"]) | complete


def _check_metric(family: Family, spec: dict[str, Any]) -> None:
    metric = spec["metric"]
    if metric == "l1" and metric not in family.metrics:
        distortion = math.sqrt(spec["input_dim"] / spec["output_dim"])
        raise InvalidSpec(
            f"family {family.name} cannot keep l1 distances. No linear map keeps them as l1 distances: the "
            f"worst-case distortion is at least √(input_dim/output_dim) = {distortion:.3g}. "
            "Family cauchy estimates them, by a median."
        )
    if metric not in family.metrics:
        raise InvalidSpec(f"family {family.name} is for metric {' or '.join(family.metrics)}; found {metric}")
    if metric == "l1" and not CODECS[spec["output_type"]].lossless:
        raise InvalidSpec(
            f"l1 sketches have heavy tails and need output_type float32; found {spec['output_type']}"
        )
