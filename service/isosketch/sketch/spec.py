"""A spec: the frozen value that fixes every byte of a sketch, and the id derived from it."""

from __future__ import annotations

import hashlib
import math
import secrets
from collections.abc import Mapping
from functools import lru_cache
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import rfc8785
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from isosketch.errors import InvalidSpec
from isosketch.models import spec_fields as field
from isosketch.models.base import invalid
from isosketch.models.spec_fields import SpecFields
from isosketch.sketch.families import FAMILIES, default_family
from isosketch.sketch.families.family import Basis, Family
from isosketch.sketch.outputs import CODECS, Codec

__all__ = ["NO_PARTS", "Parts", "Spec", "SpecFields"]

Parts = Mapping[str, "Spec | bytes"]
"""What a ``chain`` or ``matrix`` spec refers to: stage specs by id, and stored matrices by address."""

NO_PARTS: Parts = MappingProxyType({})

_COMMON_FIELDS = {"format", "family", "input_dim", "output_dim", "metric", "output_type"}
_CODEC_FIELDS = {name: codec.name for codec in CODECS.values() for name in codec.options}


def _omitted_at(default: object) -> Any:
    return Field(default, exclude_if=lambda value: value == default)


class Spec(BaseModel):
    """A complete projection spec. Posted as it stands, it gives the same id on every deployment."""

    model_config = ConfigDict(extra="forbid", frozen=True)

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

    @model_validator(mode="after")
    def _require_complete(self) -> Self:
        given = {name: value for name, value in self if value is not None}
        if missing := _complete(given, None).keys() - given.keys():
            raise InvalidSpec(f"a complete {self.family} spec has {', '.join(sorted(missing))}")
        return self

    @classmethod
    def parse(cls, value: Spec | SpecFields | Mapping[str, Any], parts: Parts = NO_PARTS) -> Spec:
        """Check a spec and fill in its defaults. An answer or certificate that holds a ``spec`` will do too.

        A chain takes the dimensions that it leaves out from its stages in ``parts``.
        """
        if isinstance(value, Spec):
            return value
        if isinstance(value, BaseModel):
            value = value.model_dump(exclude_none=True)
        if not isinstance(value, Mapping):
            raise InvalidSpec(
                f"a spec is an object with input_dim and output_dim; found {type(value).__name__}"
            )
        if "spec" in value:
            return cls._parse_answer(value, parts)
        plain = {name: item.item() if isinstance(item, np.generic) else item for name, item in value.items()}
        try:
            given = {name: item for name, item in SpecFields.model_validate(plain) if item is not None}
            return cls.model_validate(_complete(given, parts or None))
        except ValidationError as error:
            raise invalid(error.errors(), "field", SpecFields.model_fields, InvalidSpec) from None

    @classmethod
    def parse_complete(cls, value: Spec | Mapping[str, Any], parts: Parts = NO_PARTS) -> Spec:
        """``parse`` for a spec that must name one projection, so that a missing seed is an error."""
        spec = cls.parse(value, parts)
        if spec != cls.parse(value, parts):
            raise InvalidSpec("the spec has no seed, so it would be another projection each time; add one")
        return spec

    @classmethod
    def _parse_answer(cls, answer: Mapping[str, Any], parts: Parts) -> Spec:
        inner = answer["spec"]
        if isinstance(inner, Mapping) and "spec" in inner:
            raise InvalidSpec("unknown field 'spec' inside a spec")
        spec = cls.parse(inner, parts)
        claimed = answer.get("projection_id", answer.get("id"))
        if isinstance(claimed, str) and claimed.startswith("prj_") and claimed != spec.id:
            raise InvalidSpec(f"the spec has id {spec.id}, but the id beside it is {claimed[:40]!r}")
        return spec

    def to_dict(self) -> dict[str, Any]:
        """The canonical fields, as JSON values."""
        return self.model_dump(mode="json")

    def canonical(self) -> bytes:
        """The canonical JSON (RFC 8785) that the id is a hash of."""
        return rfc8785.dumps(self.to_dict())

    @property
    def id(self) -> str:
        return _identify(self)

    def replace(self, **changes: object) -> Spec:
        """A spec with some fields changed. Options that stood at their default take the new default."""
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
        """The theorem that speaks for this projection."""
        return FAMILIES[self.family].basis(self)

    @property
    def needs(self) -> tuple[str, ...]:
        """The addresses of the parts that this spec names."""
        return self.stages or ((self.matrix,) if self.matrix else ())

    @property
    def warnings(self) -> list[str]:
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


def _complete(given: dict[str, Any], parts: Parts | None) -> dict[str, Any]:
    """``given`` with every default filled in, once its fields are known to agree."""
    family = FAMILIES[given["family"]] if "family" in given else default_family(given)
    for name in sorted(given.keys() - _COMMON_FIELDS - _CODEC_FIELDS.keys() - family.fields):
        owners = ", ".join(other.name for other in FAMILIES.values() if name in other.fields)
        raise InvalidSpec(f"{name} is not a field of family {family.name}; it belongs to {owners}")
    spec = {"format": 1, "family": family.name, "metric": family.metrics[0], "output_type": "float32"}
    complete = family.complete(spec | given, parts)
    if family.seeded and "seed" not in complete:
        complete["seed"] = str(secrets.randbits(128))
    _check_metric(family, complete)
    codec = CODECS[complete["output_type"]]
    for name, owner in _CODEC_FIELDS.items():
        if name in complete and owner != codec.name:
            raise InvalidSpec(f"{name} needs output_type {owner}; found {codec.name}")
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
    if metric == "l1" and spec["output_type"] != "float32":
        raise InvalidSpec(
            f"l1 sketches have heavy tails and need output_type float32; found {spec['output_type']}"
        )
