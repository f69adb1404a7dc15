"""The specs that a calibration by bytes chooses from."""

import bisect
import math
import secrets
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from isosketch.analysis.calibration.trials import Sample, widest_dimension
from isosketch.analysis.measuring.rows import Floats
from isosketch.batch import Batch
from isosketch.errors import InvalidInput
from isosketch.models.calibration import CalibrateOptions
from isosketch.models.spec_fields import BITS_PER_DIM, MAX_CENTER_VALUES
from isosketch.sketch.families import FAMILIES
from isosketch.sketch.norms import directions
from isosketch.sketch.outputs import CODECS, Codec
from isosketch.sketch.outputs.trellis import MIN_OUTPUT_DIM
from isosketch.sketch.spec import Spec

# A centre is tried if the mean holds at least this share of the rows' squared length.
_CENTER_SHARE = 0.02
# Rows count as equally long within this factor. It allows for unit vectors that were stored as float16.
_EQUAL_LENGTHS = 1.002
# More signs than this are slow to measure, and lose to the other output types.
_MOST_SIGNS_A_DIM = 4


@dataclass(frozen=True)
class Series:
    """The specs that differ from ``widest`` only by having fewer dimensions, down to ``least``."""

    widest: Spec
    least: int = 1
    length: float | None = None
    """The length of the longest row, if the output type's range must be scaled to it."""

    def at(self, output_dim: int) -> Spec:
        spec = self.widest.replace(output_dim=output_dim)
        if self.length is None:
            return spec
        return spec.replace(int8_range=float(f"{spec.codec.largest * self.length:.3g}"))

    def within(self, nbytes: float) -> Spec | None:
        """The widest spec whose rows take at most ``nbytes``, if there is one."""
        dimensions = range(self.least, self.widest.output_dim + 1)
        count = bisect.bisect_right(dimensions, nbytes, key=lambda k: self.at(k).codec.row_nbytes)
        return self.at(dimensions[count - 1]) if count else None


def plain_series(input_dim: int, options: CalibrateOptions) -> list[Series]:
    """Every series that the options allow, before anything is known of the rows."""
    fields = {"input_dim": input_dim, "seed": str(secrets.randbits(128))} | options.spec_fields()
    if options.output_type in CODECS:
        return list(_of_codec(CODECS[options.output_type], fields, math.inf))
    found, errors = [], []
    for codec in CODECS.values():
        foreign = {name for other in CODECS.values() if other is not codec for name in other.options}
        own = {name: value for name, value in fields.items() if name not in foreign}
        try:
            found += list(_of_codec(codec, own | {"output_type": codec.name}, _MOST_SIGNS_A_DIM * input_dim))
        except InvalidInput as error:
            errors.append(error)
    if not found:
        raise errors[0]
    return found


def _of_codec(codec: type[Codec], fields: dict[str, Any], most_signs: float) -> Iterator[Series]:
    input_dim = fields["input_dim"]
    widest = widest_dimension(codec, input_dim)
    if "bits_per_dim" in codec.options:
        fields = fields | {"output_dim": max(widest, MIN_OUTPUT_DIM)}
        for rate in [fields["bits_per_dim"]] if "bits_per_dim" in fields else BITS_PER_DIM:
            yield Series(Spec.parse(fields | {"bits_per_dim": rate}), MIN_OUTPUT_DIM)
        return
    yield Series(Spec.parse(fields | {"output_dim": widest}))
    may_expand = "family" not in fields or FAMILIES[fields["family"]].expands
    if (expanded := int(min(most_signs, widest_dimension(codec, input_dim, may_expand)))) > widest:
        yield Series(Spec.parse(fields | {"output_dim": expanded}), widest + 1)


def fitted_series(plain: list[Series], sample: Sample, options: CalibrateOptions) -> Iterator[Series]:
    """The series with a centre and a range that suit the rows."""
    lengths, center = _lengths(sample.inputs), None
    if any("center" in series.widest.codec.options for series in plain):
        center = _center(sample.inputs[sample.choice.rows])
    for series in plain:
        spec = series.widest
        if "int8_range" in spec.codec.options and spec.metric != "cosine" and options.int8_range is None:
            yield Series(spec, length=float(np.clip(lengths.max(), 1e-27, 1e29)))
        else:
            yield series
        if center is not None and "center" in spec.codec.options:
            yield Series(spec.replace(center=center), series.least)


def ranks_like_cosine(sample: Sample) -> bool:
    """Whether the rows are equally long. The nearest rows by angle are then the nearest by distance."""
    lengths = _lengths(sample.inputs)
    return bool(0 < lengths.max() <= _EQUAL_LENGTHS * lengths.min())


def _lengths(rows: Batch) -> Floats:
    return directions(rows)[1]


def _center(rows: Batch) -> Floats | None:
    """The mean of the rows, if it is far enough from zero to be worth trying."""
    n_rows, input_dim = rows.shape
    if input_dim > MAX_CENTER_VALUES:
        return None
    mean = np.asarray(rows.astype(np.float64).mean(axis=0))
    # The mean of n rows around zero holds a share of about 1/n by chance.
    least = math.sqrt((_CENTER_SHARE + 2 / n_rows) * np.square(_lengths(rows)).mean())
    return mean if np.linalg.norm(mean) > least else None
