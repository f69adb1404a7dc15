"""The output type ``trellis``: every dimension, at a few bits each. docs/format.md defines the bytes.

A stored row is the symbols, then 1 − gain as a float16, then the vector's length as a float32 unless it is
known to be 1. The gain is the length of the unit vector's sketch along the direction that the symbols give.
"""

from __future__ import annotations

import math
from functools import cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from isosketch.batch import Batch, Dense
from isosketch.errors import InvalidBatch, InvalidSpec
from isosketch.models.operations import DistanceEstimates
from isosketch.models.spec_fields import center_values
from isosketch.sketch.families import DEFAULT_ORTHOGONAL_UP_TO, FAMILIES
from isosketch.sketch.kernels import trellis_scan, viterbi
from isosketch.sketch.kernels.compile import frozen, kernel
from isosketch.sketch.laws import Floats
from isosketch.sketch.norms import check_finite, directions, unit_rows
from isosketch.sketch.outputs.codec import Apply, Codec, Estimator
from isosketch.sketch.trellis_code import RATES, Rate, points
from isosketch.work import blocks

if TYPE_CHECKING:
    from isosketch.sketch.families.family import Family

MIN_OUTPUT_DIM = 16
_NANOSECONDS_A_STEP = {3: 170, 4: 90}
# Encoding is slow enough to need more frequent checkpoints than other work.
_BLOCK_VALUES = 2**17


@cache
def _encoder(bits_per_dim: float) -> viterbi.Tables:
    return viterbi.tables(RATES[bits_per_dim], points(bits_per_dim))


@cache
def _decoder(bits_per_dim: float) -> trellis_scan.Tables:
    return trellis_scan.tables(RATES[bits_per_dim], points(bits_per_dim))


class _Queries(NamedTuple):
    whole: NDArray[np.int16]
    """The sketches of the queries' directions, as whole numbers of ``units``."""
    units: Floats
    lengths: Floats


class Trellis(Codec):
    name = "trellis"
    dtype = np.dtype(np.uint8)
    options = ("bits_per_dim", "center")
    packed = True
    needs_float_queries = True

    @classmethod
    def choose_projection(cls, fields: dict[str, Any]) -> dict[str, Any]:
        if "input_dim" not in fields:
            return fields
        input_dim = fields["input_dim"]
        fields = {"output_dim": input_dim} | fields
        if (
            fields["output_dim"] <= input_dim
            and DEFAULT_ORTHOGONAL_UP_TO < input_dim <= FAMILIES["hadamard"].max_input_dim
        ):
            return {"family": "hadamard"} | fields
        return fields

    @classmethod
    def defaults(cls, family: Family, output_dim: int) -> dict[str, Any]:
        return {"bits_per_dim": 4}

    @classmethod
    def check(cls, family: Family, fields: dict[str, Any]) -> None:
        if not family.seeded:
            raise InvalidSpec(
                f"output_type trellis needs a family with a seed, such as orthogonal; found {family.name}"
            )
        if fields["output_dim"] < MIN_OUTPUT_DIM:
            raise InvalidSpec(
                f"output_type trellis needs output_dim {MIN_OUTPUT_DIM} or more; found {fields['output_dim']}"
            )
        if "center" in fields and (count := len(center_values(fields["center"]))) != fields["input_dim"]:
            raise InvalidSpec(f"center has {count} values; expected input_dim {fields['input_dim']}")

    @property
    def bits_per_dim(self) -> float:
        assert self.spec.bits_per_dim is not None
        return self.spec.bits_per_dim

    @property
    def _rate(self) -> Rate:
        return RATES[self.bits_per_dim]

    @property
    def _keeps_length(self) -> bool:
        return self.spec.metric != "cosine" or self.spec.center is not None

    @property
    def _symbol_nbytes(self) -> int:
        return self._rate.symbol_nbytes(self.spec.output_dim)

    @property
    def width(self) -> int:
        return self._symbol_nbytes + (6 if self._keeps_length else 2)

    def work(self, rows: int) -> int:
        steps = viterbi.steps_taken(self._rate.steps(self.spec.output_dim))
        return rows * (steps * _NANOSECONDS_A_STEP[self._rate.symbol_bits] + 10 * self.spec.output_dim)

    def _directions(self, batch: Batch) -> tuple[Batch, Floats]:
        """Each vector's direction from the centre, and its distance from it."""
        if self.spec.metric == "cosine":
            batch = unit_rows(batch)
        if not self._keeps_length:
            return batch, np.ones(batch.shape[0])
        if self.spec.center is not None:
            check_finite(batch)
            with np.errstate(over="ignore"):
                batch = (batch if isinstance(batch, np.ndarray) else batch.toarray()) - center_values(
                    self.spec.center
                )
            _refuse_long(np.isinf(batch).any(axis=1))
        return directions(batch)

    def project(self, batch: Batch, apply: Apply) -> NDArray[Any]:
        out = np.empty((batch.shape[0], self.width), self.dtype)
        row_values = max(self.spec.output_dim, self.spec.input_dim if self.spec.center else 0)
        for some in blocks(len(out), row_values, _BLOCK_VALUES):
            try:
                units, lengths = self._directions(batch[some])
                out[some] = self.encode(apply(units), lengths)
            except InvalidBatch as error:
                raise error.shifted(some.start) from None
        return out

    def encode(self, sketches: Dense, lengths: Floats | None = None) -> NDArray[Any]:
        """Stored rows from the sketches of unit vectors, and the ``lengths`` that those vectors had."""
        out, gains, end = (
            np.zeros((len(sketches), self.width), self.dtype),
            np.empty(len(sketches)),
            self._symbol_nbytes,
        )
        viterbi.encode(_encoder(self.bits_per_dim), frozen(sketches), out, gains)
        with np.errstate(over="ignore", under="ignore"):
            out[:, end : end + 2].view("<f2")[:, 0] = (1 - gains).astype(np.float32).astype(
                np.float16
            ) + np.float16(0)
            if self._keeps_length:
                stored = out[:, end + 2 :].view("<f4")[:, 0]
                stored[:] = 1 if lengths is None else lengths
                _refuse_long(np.isinf(stored))
        return out

    def _factors(self, rows: NDArray[Any]) -> tuple[Floats, Floats]:
        """The gain and the length that each row stores."""
        factors = np.empty((2, len(rows)))
        trellis_scan.stored_factors(rows, self._symbol_nbytes, factors)
        if (invalid := np.isnan(factors[0])).any():
            raise InvalidBatch(
                "these bytes are not a trellis code of this projection", row=int(invalid.argmax())
            )
        return factors[0], factors[1]

    def decode(self, rows: NDArray[Any]) -> Floats:
        """The best estimate of the float sketch of each vector, less the centre if there is one."""
        table = frozen(np.atleast_2d(rows))
        gains, lengths = self._factors(table)
        values = np.empty((len(table), self.spec.output_dim))
        trellis_scan.decode(_decoder(self.bits_per_dim), table, values)
        values *= (gains * lengths)[:, None]
        return values.reshape(*rows.shape[:-1], self.spec.output_dim)

    def estimator(self, queries: Batch, apply: Apply) -> Estimator:
        output_dim = self.spec.output_dim
        units_of_queries, lengths = self._directions(queries)
        sketches = apply(units_of_queries).astype(np.float64)
        # The finest unit at which a value fits 16 bits, and an inner product with any code fits 32.
        longest = np.sqrt(np.vecdot(sketches, sketches)) * 64 * math.sqrt(output_dim)
        units = np.maximum(np.maximum(np.abs(sketches).max(axis=1) / 32767, longest / 2**30), 1e-300)
        whole = np.zeros((len(sketches), trellis_scan.padded(output_dim)), np.int16)
        whole[:, :output_dim] = np.rint(sketches / units[:, None])
        return partial(self._distances, _Queries(whole, units, lengths))

    def _distances(self, queries: _Queries, rows: NDArray[Any], miss: float | None) -> DistanceEstimates:
        """By the law of cosines, in the triangle of the centre, the query and the stored vector."""
        rows, law = frozen(rows), self.spec.law
        unit = 0.5 if self.spec.metric == "cosine" else 1.0
        factors = np.stack([-2 * unit * queries.lengths * queries.units, unit * queries.lengths**2], axis=1)
        code, width = _decoder(self.bits_per_dim), self.spec.output_dim
        room = trellis_scan.new_distances(len(factors), len(rows))
        if not trellis_scan.scan(code, rows, width, self._symbol_nbytes, queries.whole, factors, unit, room):
            self._factors(rows)  # This raises, and names the row.
        estimate = room[:, : len(rows)]
        if miss is None or law is None:
            return DistanceEstimates(estimate, None, None)

        gains, lengths = self._factors(rows)
        inverse_gains = np.divide(1, gains, out=np.zeros(len(rows)), where=gains != 0)
        spreads = law.code_error(np.where(gains == 0, 1e-9, gains), miss)
        # What the rounding of the gain to float16, and of the query to 16 bits, can do to a cosine.
        gain_errors = (2.0**-11 * np.abs(1 - gains) + 2.0**-25) * np.abs(inverse_gains)
        per_row = np.stack([lengths, spreads, gain_errors, np.abs(inverse_gains)])
        per_query = np.stack([queries.lengths, queries.units * math.sqrt(width) / 2])
        low, high = np.empty(estimate.shape), np.empty(estimate.shape)
        _fill_intervals(room, unit, per_row, per_query, low, high)
        return DistanceEstimates(estimate, low, high)


@kernel
def _fill_intervals(
    estimate: Floats, unit: float, per_row: Floats, per_query: Floats, low: Floats, high: Floats
) -> None:
    """The distances at the least and greatest cosine ρ whose estimate can be within w·√(1 − ρ²) of it."""
    lengths, spreads, gain_errors, inverse_gains = per_row[0], per_row[1], per_row[2], per_row[3]
    for q in range(estimate.shape[0]):
        b, query_error = per_query[0, q], per_query[1, q]
        found, lows, highs = estimate[q], low[q], high[q]
        for r in range(lengths.size):
            a, w = lengths[r], spreads[r]
            sides, cross = unit * (a * a + b * b), 2 * unit * a * b
            cosine = (sides - found[r]) / max(cross, 1e-300)
            slack = abs(cosine) * gain_errors[r] + query_error * inverse_gains[r]
            above, below, widened = min(cosine + slack, 1.0), max(cosine - slack, -1.0), 1 + w * w
            most = (above + w * math.sqrt(max(widened - above * above, 0.0))) / widened
            least = (below - w * math.sqrt(max(widened - below * below, 0.0))) / widened
            # The lengths are float32 values, and a vector of unit length is rounded to float32.
            rounding = 2.0**-20 * sides + 2.0**-147 * (a + b)
            lows[r] = min(max(sides - cross * min(most, 1.0) - rounding, 0.0), found[r])
            highs[r] = max(sides - cross * max(least, -1.0) + rounding, found[r])


def _refuse_long(too_long: Any) -> None:
    if too_long.any():
        raise InvalidBatch("its length overflows float32 (3.4e38); scale it down", row=int(too_long.argmax()))
