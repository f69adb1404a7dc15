"""What every calibration shares: the two halves of the sample, and trying one spec on one half."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from isosketch.analysis.fits import fit_pca
from isosketch.analysis.measuring.distances import compare, input_space, sketch_space
from isosketch.analysis.measuring.measurement import measure, measure_cost
from isosketch.analysis.measuring.recall import Ranking, summarise_recall
from isosketch.analysis.measuring.rows import (
    Floats,
    Indices,
    MemoryRows,
    densify,
    row_width,
    shuffled_rows,
)
from isosketch.analysis.measuring.tally import Tally
from isosketch.analysis.measuring.tiles import Tile, all_distances
from isosketch.batch import Batch, Dense
from isosketch.errors import InvalidBatch, InvalidOption
from isosketch.models.calibration import CalibrateOptions, CurvePoint
from isosketch.models.certificate import CertifyOptions, Measured, Recall
from isosketch.sketch.families import FAMILIES
from isosketch.sketch.norms import unit_rows
from isosketch.sketch.outputs import Codec
from isosketch.sketch.projector import Projector
from isosketch.sketch.spec import Spec
from isosketch.work import Cost

MAX_HALF_ROWS = 2048
MAX_L1_HALF_ROWS = 200
MAX_NUMBERS = 4096
MAX_PACKED_DIM = 8192
SEEDED = [name for name, family in FAMILIES.items() if family.seeded]

# The constants of the costs. They decide which requests are admitted, and never change a figure. To refit
# them, time `Half.trial` on one core, and read tracemalloc's peak, at several sizes and dimensions.
_PAIR_NS, _SKETCH_VALUE_NS, _PRODUCT_NS, _MEDIAN_NS = 27, 13, 1 / 50, 4
_FINAL_MEASUREMENTS = 3
_TRIAL_BYTES, _PAIR_BYTES, _SHUFFLED_ROW_BYTES = 20 << 20, 16, 32
WORKING_VALUE_BYTES = 32

Sketcher = Callable[[Spec, Indices], Floats]
"""Takes a spec and row numbers in the sample. Returns the distances by which those rows would be searched."""


class Trial(NamedTuple):
    """The figures for one spec, with what is needed to judge their sampling noise."""

    point: CurvePoint
    recall_error: float
    pairs: int
    growth_loss: float
    """The recall that is lost when the corpus grows from a quarter of the half to all of it."""

    def has_margin(self, options: CalibrateOptions, allow_for_growth: bool = False) -> bool:
        """Whether it meets the target with a margin.

        Other rows then meet it about nine times in ten, unless a few rows are the neighbours of most others.
        """
        if options.recall is not None:
            margin = 2.5 * self.recall_error + (self.growth_loss if allow_for_growth else 0)
            return self.point.recall - margin >= options.recall
        # From one sample to the next, the largest of N distortions varies by about 1/(2 ln N) of itself.
        return self.point.max_distortion * (1 + 1.25 / math.log(2 + self.pairs)) <= (options.eps or 0)


def half_size(batch: Batch, options: CalibrateOptions) -> int:
    """Return the rows in each half. Raise if the batch or the family cannot be calibrated."""
    n_rows, needed = batch.shape[0], 2 * (options.neighbors + 2)
    if n_rows < needed:
        advice = "send more rows, or lower neighbors" if n_rows >= 6 else "send more rows"
        raise InvalidBatch(
            f"calibrating with {options.neighbors} neighbors needs {needed} rows, "
            f"half to choose on and half to report on, but the batch has {n_rows}; {advice}"
        )
    if options.family is not None and options.family not in SEEDED:
        hint = "; compare=pca shows PCA beside another family" if options.family == "pca" else ""
        raise InvalidOption(f"family must be one of {', '.join(SEEDED)}, not {options.family!r}{hint}")
    is_l1 = options.metric == "l1" or (options.family and "l1" in FAMILIES[options.family].metrics)
    return min(n_rows // 2, MAX_L1_HALF_ROWS if is_l1 else MAX_HALF_ROWS)


def widest_dimension(codec: type[Codec], input_dim: int, may_expand: bool = False) -> int:
    """The largest ``output_dim`` to try. Only signs gain from more dimensions than the vectors have."""
    if codec.signs_only and may_expand:
        return min(MAX_PACKED_DIM, 32 * input_dim - 8)
    # A lossy output type saves bytes even at the full dimension.
    widest = input_dim - 1 if codec.lossless else input_dim
    if widest < 1:
        raise InvalidBatch("the rows have only one value each, so they cannot be reduced")
    return min(widest, MAX_PACKED_DIM if codec.needs_float_queries else MAX_NUMBERS)


class Sample:
    """Rows that were drawn from a batch: one half to choose on, and one half to report on."""

    def __init__(self, batch: Batch, size: int, options: CalibrateOptions) -> None:
        if options.metric == "cosine":
            unit_rows(batch)  # Raises for a zero row, with its number in the whole batch.
        drawn = shuffled_rows("calibration", batch.shape[0])[: 2 * size]
        self._options, self._numbers = options, np.sort(drawn)
        self.rows: Batch = batch[self._numbers]
        self.choice, self.held_out = (
            Half(self, np.sort(np.searchsorted(self._numbers, rows)), options.neighbors)
            for rows in (drawn[:size], drawn[size:])
        )

    @cached_property
    def inputs(self) -> Batch:
        """The rows as a projection's matrix gets them."""
        return unit_rows(self.rows) if self._options.metric == "cosine" else self.rows

    @contextmanager
    def numbering(self, rows: Indices | slice = slice(None)) -> Iterator[None]:
        """Make an error about one of ``rows`` give that row's number in the caller's batch."""
        try:
            yield
        except InvalidBatch as error:
            if not isinstance(row := error.context.get("row"), int):
                raise
            raise error.at(row=int(self._numbers[rows][row])) from None

    def check(self, spec: Spec) -> tuple[Measured, bool]:
        """Measure the real projector on the held-out rows, as a certificate does. Also say if it passed."""
        options, held_out = self._options, self.held_out.rows
        projector, taken = Projector(spec), self.rows[held_out]
        with self.numbering(held_out):
            comparison = compare(projector, MemoryRows(taken), MemoryRows(projector.project(taken)))
        wanted = CertifyOptions(eps=options.eps, neighbors=options.neighbors, all_pairs_limit=MAX_HALF_ROWS)
        figures = measure(spec, comparison, wanted, spec.id).renumbered(self._numbers[held_out])
        measured = Measured.model_validate(figures.model_dump(), extra="ignore")
        if options.recall is None:
            return measured, not measured.violations
        return measured, measured.neighbors is not None and measured.neighbors.recall >= options.recall


class Half:
    """One half of the sample. Its rows are searched among themselves. The original distances are cached."""

    def __init__(self, sample: Sample, rows: Indices, neighbors: int) -> None:
        self.rows, self._values, self._neighbors = rows, sample.rows[rows], neighbors
        self._by_metric: dict[str, tuple[Floats, Floats]] = {}

    def trial(self, spec: Spec, sketcher: Sketcher) -> Trial:
        metric = spec.codec.metric
        if metric not in self._by_metric:
            self._by_metric[metric] = all_distances(input_space(spec, MemoryRows(self._values)))
        (original, floor), projected = self._by_metric[metric], sketcher(spec, self.rows)
        each = np.arange(len(self.rows), dtype=np.int64)
        recall, growth_loss = self._recall(original, projected, metric, 1), 0.0
        # Among very few rows, the neighbours are too large a share for the trend to say anything.
        if len(each) >= 40 * self._neighbors:
            growth_loss = max(0, self._recall(original, projected, metric, 4).recall - recall.recall)
        tally = Tally(None, len(each) ** 2, metric != "l1")
        np.maximum(projected, 0, out=projected)
        tally.add(Tile(original, projected, each[:, None], each[None, :], (floor, floor), symmetric=True))
        if not tally.pairs:
            raise InvalidBatch("the sample has too few rows that differ by more than float32 rounding")
        point = CurvePoint(
            output_dim=spec.output_dim,
            recall=recall.recall,
            max_distortion=tally.max_distortion,
            std_ratio=tally.std_ratio,
        )
        return Trial(point, recall.standard_error, tally.pairs, growth_loss)

    def _recall(self, original: Floats, projected: Floats, metric: str, step: int) -> Recall:
        """The recall when each row searches every ``step``-th row."""
        each, ranking = np.arange(len(original), dtype=np.int64), Ranking(len(original), self._neighbors)
        original, projected = (np.ascontiguousarray(table[:, ::step]) for table in (original, projected))
        ranking.add(original, projected, np.where(each % step, -1, each // step))
        return summarise_recall(ranking.recalls(metric == "cosine"), self._neighbors)


class SeededSketcher:
    """A ``Sketcher`` for the specs that share the family and seed of ``widest``.

    In a nested family, a narrower sketch is a rescaled prefix of a wider one, so one matrix serves them all.
    """

    def __init__(self, widest: Spec, sample: Sample) -> None:
        self._widest, self._sample = Projector(_matrix_only(widest)), sample
        self._is_nested = FAMILIES[widest.family].nested

    def __call__(self, spec: Spec, rows: Indices) -> Floats:
        codec = spec.codec
        with self._sample.numbering(rows):
            if not codec.needs_float_queries:
                return _between_sketches(spec, self._floats(spec, rows))
            vectors, apply = self._sample.rows[rows], self._apply(spec)
            estimate = codec.estimator(vectors, apply)(codec.project(vectors, apply), None).estimate
        # The original distance under cosine is the squared chord, which is 2·(1 − cosine).
        return np.multiply(estimate, 2 if spec.metric == "cosine" else 1, out=estimate)

    def check_range(self, spec: Spec) -> None:
        """Raise ``InvalidBatch`` if the output type cannot hold the sample's sketches."""
        if not spec.codec.packed:
            with self._sample.numbering():
                spec.codec.encode(self._floats(spec, slice(None)))

    @cached_property
    def _widest_floats(self) -> Dense:
        return self._widest.project(self._sample.inputs)

    def _floats(self, spec: Spec, rows: Indices | slice) -> Dense:
        if self._is_nested:
            return self._narrowed(self._widest_floats[rows, : spec.output_dim], spec)
        return self._apply(spec)(self._sample.inputs[rows])

    def _apply(self, spec: Spec) -> Callable[[Batch], Dense]:
        if self._is_nested:
            return lambda batch: self._narrowed(self._widest.project(batch), spec)
        return Projector(_matrix_only(spec)).project

    def _narrowed(self, floats: Dense, spec: Spec) -> Dense:
        scale = math.pow(self._widest.spec.output_dim / spec.output_dim, 0 if spec.metric == "l1" else 0.5)
        with np.errstate(over="ignore"):
            return floats[:, : spec.output_dim] * np.float32(scale)


def _matrix_only(spec: Spec) -> Spec:
    """The spec that only multiplies by the same matrix."""
    return spec.replace(**dict.fromkeys(("metric", "output_type", *spec.codec.options)))


def pca_sketcher(like: Spec, widest: int, sample: Sample) -> Sketcher:
    """Sketches from the principal components of the half that chooses."""
    inputs = densify(sample.inputs)
    # Subtracting the mean would change the angles between the rows.
    pca = fit_pca(inputs[sample.choice.rows], widest, centered=like.codec.metric != "cosine")
    floats = (inputs - pca.mean) @ pca.components.T
    return lambda spec, rows: _between_sketches(spec, floats[rows, : spec.output_dim])


def _between_sketches(spec: Spec, floats: NDArray[Any]) -> Floats:
    """The distances between stored sketches. A zero or oversized sketch gives poor figures, and no error."""
    if spec.metric == "cosine":
        floats = floats.astype(np.float64)
        lengths = np.sqrt(np.vecdot(floats, floats))[:, None]
        floats /= np.where(lengths > 0, lengths, 1)
    stored = spec.codec.encode(np.clip(floats, -spec.codec.largest, spec.codec.largest).astype(np.float32))
    return all_distances(sketch_space(spec, MemoryRows(stored)))[0]


def corpus_note(size: int, options: CalibrateOptions) -> str:
    if options.eps is None:
        trend = "In a larger corpus, neighbours are closer together and recall is usually lower"
    else:
        trend = "A larger corpus has more pairs, and its worst distortion grows roughly as √ln(pairs)"
    return f"These figures are for a corpus of {size:,} rows. {trend}. Certify your real corpus."


def trial_work(spec: Spec, size: int) -> float:
    """The nanoseconds of one trial, without projecting."""
    pair_ns = _PAIR_NS + spec.output_dim * (_MEDIAN_NS if spec.metric == "l1" else _PRODUCT_NS)
    return pair_ns * size**2 + _SKETCH_VALUE_NS * size * spec.output_dim


def projecting_cost(spec: Spec, batch: Batch, n_rows: int) -> Cost:
    """The cost of building a spec's matrix, and projecting ``n_rows`` rows like those of ``batch``."""
    projector = Projector(spec)
    work = projector.cost.build_work + projector.work(batch) * n_rows // batch.shape[0]
    return Cost(int(work), int(projector.cost.build_nbytes))


def sample_cost(widest: Spec, batch: Batch, size: int, options: CalibrateOptions) -> Cost:
    """The work of ``Sample.check``, and the memory of a sample with one trial or check in progress."""
    rows, width = MemoryRows(batch), widest.output_dim
    final = measure_cost(widest, MemoryRows(batch[:size]), CertifyOptions(neighbors=options.neighbors))
    # The sample and its halves are copied. Under cosine, the sample and the batch also get a unit copy.
    copied_rows = 7 * size + rows.shape[0] if widest.metric == "cosine" else 5 * size
    value_bytes = 4 if rows.nonzeros is None else 12  # A float32, with an int64 index if sparse.
    held = copied_rows * value_bytes * row_width(rows) + _SHUFFLED_ROW_BYTES * rows.shape[0]
    held += _PAIR_BYTES * size**2 + 2 * size * width * 4  # Both halves' distances and float32 sketches.
    trial_bytes = _TRIAL_BYTES + _PAIR_BYTES * size**2 + WORKING_VALUE_BYTES * size * width
    return Cost(_FINAL_MEASUREMENTS * final.work, max(final.nbytes, trial_bytes) + held)
