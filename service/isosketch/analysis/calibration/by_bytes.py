"""Calibration across output types: the fewest bytes that meet the target, or the best within a size."""

import bisect
import math
from functools import cache
from typing import NamedTuple

from isosketch.analysis.calibration import candidates, trials
from isosketch.analysis.calibration.candidates import Series
from isosketch.analysis.calibration.trials import Sample, SeededSketcher, Trial
from isosketch.batch import Batch
from isosketch.errors import InvalidBatch, InvalidOption
from isosketch.models.calibration import ByteCurve, BytePoint, CalibrateOptions, Calibration
from isosketch.models.spec_fields import MAX_CENTER_VALUES
from isosketch.sketch.families import FAMILIES
from isosketch.sketch.outputs import CODECS
from isosketch.sketch.projector import Projector
from isosketch.sketch.spec import Spec
from isosketch.work import Cost

# Wide rows are slow to encode, so a half has fewer of them: about this many values, but at least 512 rows.
_HALF_VALUES, _LEAST_HALF_ROWS = 2**21, 512
# A series costs about this many trials at its widest: a few for the choice, and the points of its curve.
_TRIALS_A_SERIES = 4
_BYTES_A_PAIR, _BYTES_A_CENTERED_VALUE = 16, 24


class Choice(NamedTuple):
    series: Series
    spec: Spec

    @property
    def nbytes(self) -> int:
        return self.spec.codec.row_nbytes


class ByteSearch:
    def __init__(self, batch: Batch, options: CalibrateOptions) -> None:
        self._batch, self._options, size = batch, options, trials.half_size(batch, options)
        if options.compare:
            raise InvalidOption(
                "compare shows families by output_dim, so it cannot be used with max_bytes, "
                "or with output_type auto or trellis"
            )
        self._plain = candidates.plain_series(batch.shape[1], options)
        self._size = min(size, max(_LEAST_HALF_ROWS, _HALF_VALUES // batch.shape[1]))
        if options.max_bytes and not any(series.within(options.max_bytes) for series in self._plain):
            least = min(series.at(series.least).codec.row_nbytes for series in self._plain)
            raise InvalidOption(f"max_bytes is {options.max_bytes}, but the smallest sketch takes {least}")

    def run(self) -> Calibration:
        options, sample = self._options, Sample(self._batch, self._size, self._options)
        contest = _Contest(sample, self._plain, options)
        choice = contest.smallest() if options.recall or options.eps else None
        has_margin = choice is not None
        if choice is None and options.max_bytes is not None:
            choice = contest.best(options.max_bytes)
        shown = choice or contest.best(math.inf)
        measured, met = sample.check(choice.spec) if choice else (None, False)
        curves = contest.curves(shown)
        return Calibration(
            spec=choice.spec.to_dict() if choice else None,
            met=met,
            measured=measured,
            family=shown.spec.family,
            curve=[contest.held_out(spec).point for spec in contest.shown_specs(shown, shown.series)],
            comparisons=[],
            choice_rows=self._size,
            held_out_rows=self._size,
            notes=[*self._notes(choice, has_margin, met), *contest.left_out],
            row_bytes=choice.nbytes if choice else None,
            output_types=curves,
        )

    def _notes(self, choice: Choice | None, has_margin: bool, met: bool) -> list[str]:
        options, notes = self._options, []
        if choice is None:
            notes.append(
                "The target cannot be met by any spec that was tried. "
                "A spec is chosen only if it meets the target with a margin for noise and a larger corpus."
            )
        elif not has_margin and (options.recall or options.eps):
            notes.append(
                f"No spec of up to {options.max_bytes:,} bytes meets the target with a margin. "
                "This is the best one of that size."
            )
        elif not met:
            notes.append("The held-out rows miss the target with this spec. Take a larger one from a curve.")
        notes.append(trials.corpus_note(self._size, options))
        if any(series.widest.codec.needs_float_queries for series in self._plain):
            notes.append(
                "Trellis codes are searched with original queries, by isosketch. No vector store scans them "
                "by itself. The other output types are searched sketch against sketch, as in a vector store."
            )
        return notes

    def cost(self) -> Cost:
        batch, size, specs = self._batch, self._size, [series.widest for series in self._plain]
        widest = max(specs, key=lambda spec: spec.output_dim)
        work, nbytes = trials.sample_cost(widest, batch, size, self._options)
        for spec in _widest_of_families(self._plain).values():
            # The sketcher keeps its matrix and its floats while the final check builds another matrix.
            build = trials.projecting_cost(spec, batch, 2 * size)
            work, nbytes = work + 2 * build.work, nbytes + 2 * build.nbytes + 8 * size * spec.output_dim
        # A centre makes sparse rows dense.
        centered_values = size * batch.shape[1] if batch.shape[1] <= MAX_CENTER_VALUES else 0
        for spec in specs:
            once = trials.trial_work(spec, size)
            if not FAMILIES[spec.family].nested:
                once += trials.projecting_cost(spec, batch, size).work
            if spec.codec.needs_float_queries:
                projecting = Projector(spec).work(batch) * size // batch.shape[0]
                once = 2 * (once + projecting + centered_values * spec.output_dim // 30)
            work += int(_TRIALS_A_SERIES * once)
        # Signs are compared with other original distances than the Euclidean output types are.
        return Cost(work, nbytes + _BYTES_A_PAIR * size**2 + _BYTES_A_CENTERED_VALUE * centered_values)


def _widest_of_families(all_series: list[Series]) -> dict[str, Spec]:
    specs = sorted((series.widest for series in all_series), key=lambda spec: spec.output_dim)
    return {spec.family: spec for spec in specs}


class _Contest:
    """The series that suit a sample, and their trials.

    Attributes:
        left_out: A sentence for each output type that does not suit the sample.
    """

    def __init__(self, sample: Sample, plain: list[Series], options: CalibrateOptions) -> None:
        self._options, self.left_out = options, list[str]()
        sketchers = {name: SeededSketcher(spec, sample) for name, spec in _widest_of_families(plain).items()}
        self._trial = cache(lambda spec: sample.choice.trial(spec, sketchers[spec.family]))
        self.held_out = cache(lambda spec: sample.held_out.trial(spec, sketchers[spec.family]))
        self._series = list[Series]()
        is_free = options.output_type not in CODECS
        for series in candidates.fitted_series(plain, sample, options):
            spec = series.at(series.widest.output_dim)
            try:
                if is_free and spec.codec.metric != spec.metric and not candidates.ranks_like_cosine(sample):
                    raise InvalidBatch("it keeps only angles, and these rows differ in length")
                sketchers[spec.family].check_range(spec)
            except InvalidBatch as error:
                if not is_free or spec.codec.lossless:
                    raise
                if (note := f"Output type {spec.output_type} is left out: {error}.") not in self.left_out:
                    self.left_out.append(note)
            else:
                self._series.append(series)
        # The first series that meets the target is then usually the winner. Each later one needs one trial.
        self._series.sort(key=lambda series: series.widest.codec.row_nbytes)

    def smallest(self) -> Choice | None:
        """The fewest bytes that meet the target with a margin."""
        found, limit = None, self._options.max_bytes or math.inf
        for series in self._series:
            if (spec := series.within(limit)) and self._passes(spec):
                found = Choice(series, self._narrowest(series, spec))
                limit = found.nbytes - 1
        return found

    def _passes(self, spec: Spec) -> bool:
        return self._trial(spec).has_margin(self._options, allow_for_growth=True)

    def _narrowest(self, series: Series, passing: Spec) -> Spec:
        def filled(output_dim: int) -> Spec:
            """A row's last byte has room for more dimensions."""
            return series.within(series.at(output_dim).codec.row_nbytes) or passing

        dimensions = range(series.least, passing.output_dim)
        failing = bisect.bisect(dimensions, False, key=lambda k: self._passes(filled(k)))
        return filled(series.least + failing)

    def best(self, limit: float) -> Choice:
        """The best recall within ``limit`` bytes, or the least distortion if the target is an eps."""

        def loss(choice: Choice) -> tuple[float, int]:
            point = self._trial(choice.spec).point
            return point.max_distortion if self._options.eps else -point.recall, choice.nbytes

        fitting = [Choice(series, spec) for series in self._series if (spec := series.within(limit))]
        if not fitting:
            raise InvalidOption(f"no output type that suits these rows fits in max_bytes {limit}")
        return min(fitting, key=loss)

    def curves(self, choice: Choice) -> list[ByteCurve]:
        """Each output type's figures on the held-out rows, by size."""
        curves = []
        for name, codec in CODECS.items():
            own = [series for series in self._series if series.widest.output_type == name]
            like = choice.spec if choice.spec.output_type == name or not own else own[-1].widest
            points, covered = list[BytePoint](), 0
            for series in (series for series in own if series.widest.center == like.center):
                # A higher rate is shown only where the lower one ends.
                for spec in self.shown_specs(choice, series):
                    if spec.codec.row_nbytes > covered or spec == choice.spec:
                        points.append(_byte_point(spec, self.held_out(spec)))
                covered = series.widest.codec.row_nbytes
            if points:
                points.sort(key=lambda point: point.row_bytes)
                query = "original" if codec.needs_float_queries else "sketch"
                curves.append(ByteCurve(output_type=name, query=query, points=points))
        return curves

    def shown_specs(self, choice: Choice, series: Series) -> list[Spec]:
        """The choice, and ``input_dim`` times powers of two down to half a bit for each dimension."""
        widest = series.widest.output_dim
        width = min(series.widest.input_dim, widest + 1)
        dimensions = {min(widest, int(width * 2.0**power)) for power in range(-10, 3)}
        if series == choice.series:
            dimensions.add(choice.spec.output_dim)
        specs = [series.at(k) for k in sorted(dimensions) if k >= series.least]
        least_nbytes = min(width // 16, choice.nbytes // 2)
        return [spec for spec in specs if spec.codec.row_nbytes >= least_nbytes]


def _byte_point(spec: Spec, trial: Trial) -> BytePoint:
    return BytePoint(**dict(trial.point), row_bytes=spec.codec.row_nbytes, spec=spec.to_dict())
