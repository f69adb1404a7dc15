"""``chain``: several projections in a row. Each stage projects the float32 sketches of the one before."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from isosketch.batch import Batch, Dense
from isosketch.errors import InvalidSpec
from isosketch.sketch.families.family import Basis, Family, require
from isosketch.sketch.integer_transform import SUM_ENTRIES
from isosketch.sketch.transform import MatrixCost, Transform
from isosketch.work import blocks, indices_of

if TYPE_CHECKING:
    from isosketch.sketch.spec import Parts, Spec


class ChainTransform(Transform):
    def __init__(self, spec: Spec, stages: Sequence[Transform]) -> None:
        super().__init__(spec)
        self.stages = tuple(stages)
        # Rows go through in blocks, because a middle stage may be wider than both ends.
        self._widest = max(stage.spec.output_dim for stage in stages)

    @property
    def cost(self) -> MatrixCost:
        costs = [stage.cost for stage in self.stages]
        kept = sum(cost.nbytes for cost in costs)
        scratch = max(cost.build_nbytes - cost.nbytes for cost in costs)
        return MatrixCost(kept, kept + scratch, sum(cost.build_work for cost in costs))

    def work(self, rows: int, nonzeros: int | None) -> int:
        passes = 1 + rows * self._widest // SUM_ENTRIES
        rows = -(-rows // passes)
        first = self.stages[0].work(rows, None if nonzeros is None else -(-nonzeros // passes))
        return passes * (first + sum(stage.work(rows, None) for stage in self.stages[1:]))

    def prepare(self) -> None:
        for stage in self.stages:
            stage.prepare()

    def apply(self, batch: Batch) -> Dense:
        out = np.empty((batch.shape[0], self.spec.output_dim), dtype=np.float32)
        for some in blocks(len(out), self._widest, SUM_ENTRIES):
            sketches = self.stages[0].apply(batch[some])
            for stage in self.stages[1:]:
                sketches = stage.apply(sketches)
            out[some] = sketches
        return out

    def _through(self, stage: Transform, values: NDArray[np.float64]) -> NDArray[np.float64]:
        out = np.zeros((len(values), stage.spec.output_dim))
        for block in blocks(stage.spec.input_dim, stage.spec.output_dim):
            out += values[:, block] @ stage.columns(indices_of(block))
        return out

    def columns(self, indices: NDArray[np.int64]) -> NDArray[np.float64]:
        out = np.empty((len(indices), self.spec.output_dim))
        for some in blocks(len(indices), self._widest, SUM_ENTRIES):
            columns = self.stages[0].columns(indices[some])
            for stage in self.stages[1:]:
                columns = self._through(stage, columns)
            out[some] = columns
        return out

    def offset(self) -> NDArray[np.float64]:
        offset = self.stages[0].offset()
        for stage in self.stages[1:]:
            offset = stage.offset() + (self._through(stage, offset[None])[0] if offset.any() else 0.0)
        return offset


def stage_specs(ids: Sequence[str], parts: Parts) -> list[Spec]:
    """The specs of a chain's stages, checked against their ids and against one another."""
    stages = []
    for stage_id in ids:
        stage = parts.get(stage_id)
        if stage is None or isinstance(stage, bytes):
            raise InvalidSpec(f"parts lacks the spec of the chain's stage {stage_id}", missing_part=stage_id)
        if stage.id != stage_id:
            raise InvalidSpec(f"the spec given for stage {stage_id} has id {stage.id}")
        if stage.stages:
            raise InvalidSpec(f"stage {stage_id} is a chain; list its stages in its place")
        if stage.metric != "euclidean" or not stage.codec.lossless:
            raise InvalidSpec(
                f"stage {stage_id} has metric {stage.metric} and output_type {stage.output_type}; stages are "
                "euclidean and float32, and the chain itself may be cosine or have another output_type"
            )
        stages.append(stage)
    for before, after in pairwise(stages):
        if before.output_dim != after.input_dim:
            raise InvalidSpec(
                f"stage {before.id} gives {before.output_dim} values, but the next, {after.id}, "
                f"takes {after.input_dim}"
            )
    return stages


class Chain(Family):
    name = "chain"
    options = ("stages",)
    seeded = False
    nested = False

    def complete(self, fields: dict[str, Any], parts: Parts | None) -> dict[str, Any]:
        require(fields, "stages")
        if parts is not None or not {"input_dim", "output_dim"} <= fields.keys():
            stages = stage_specs(fields["stages"], parts or {})
            ends = {"input_dim": stages[0].input_dim, "output_dim": stages[-1].output_dim}
            for name, value in ends.items():
                if fields.get(name, value) != value:
                    raise InvalidSpec(f"the chain's stages have {name} {value}; found {fields[name]}")
            fields = fields | ends
        return super().complete(fields, parts)

    def basis(self, spec: Spec) -> Basis:
        return "stages"
