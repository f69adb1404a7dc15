"""Find the smallest dimension that meets a target on the user's own vectors, and check it on other rows."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from isosketch.analysis.fits import fit_pca, pca_cost
from isosketch.analysis.measuring.distances import compare, input_space, sketch_space
from isosketch.analysis.measuring.measurement import measure, measure_cost
from isosketch.analysis.measuring.recall import Ranking, summarise_recall
from isosketch.analysis.measuring.rows import Indices, MemoryRows, Values, densify, row_width, shuffled_rows
from isosketch.analysis.measuring.tally import Tally
from isosketch.analysis.measuring.tiles import Tile, all_distances
from isosketch.analysis.theory.guarantee import least_dimension
from isosketch.batch import Batch, as_batch
from isosketch.errors import InvalidBatch, InvalidOption
from isosketch.models.calibration import Alternative, CalibrateOptions, Calibration, CurvePoint
from isosketch.models.certificate import CertifyOptions, Measured
from isosketch.sketch.families import FAMILIES
from isosketch.sketch.norms import check_finite, unit_rows
from isosketch.sketch.outputs import CODECS
from isosketch.sketch.projector import Projector
from isosketch.sketch.spec import Spec
from isosketch.work import Cost

MAX_HALF_ROWS = 2048
MAX_L1_HALF_ROWS = 200
MAX_CALIBRATED_DIM = 4096
MAX_PCA_INPUT_DIM = 8192
_CURVE = (2, 4, 8, 16, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048, 3072)

# The constants of `calibrate_cost`. They decide which requests are admitted, and never change a figure.
# To refit them, time one `CalibrationSplit.trial` on one core, and read tracemalloc's peak, at several
# sizes and dimensions. A search and its curve cost about as much as 15 trials at the largest output_dim.
_TRIALS, _PAIR_NS, _SKETCH_VALUE_NS = 15, 400, 200  # The last two are totals over all trials.
_PRODUCT_NS, _MEDIAN_NS, _PCA_WEIGHT_NS = 1 / 50, 4, 1 / 10
_NESTED_PROJECTIONS, _UNNESTED_PROJECTIONS, _FINAL_MEASUREMENTS = 2, 20, 3
_TRIAL_BYTES, _PAIR_BYTES, _WORKING_VALUE_BYTES, _SHUFFLED_ROW_BYTES = 20 << 20, 16, 32, 32

SpecAt = Callable[[int], Spec]
Sketcher = Callable[[int, Indices], NDArray[Any]]
"""Takes an ``output_dim`` and row numbers, and returns the sketches of those rows."""


class Trial(NamedTuple):
    """The figures for one dimension, with what is needed to judge their sampling noise."""

    point: CurvePoint
    recall_error: float
    pairs: int


def calibrate(batch: Batch, options: CalibrateOptions) -> Calibration:
    """Choose ``output_dim`` on a random half of a batch, and measure the result on the other half.

    Args:
        batch: A sample of the user's vectors, dense or sparse, of shape (n, input_dim).
        options: The target, and the spec fields to keep fixed.

    Returns:
        The chosen spec and its figures. If no dimension meets the target, ``spec`` is None.

    Raises:
        InvalidBatch: There are too few distinct rows, or a row cannot be projected.
        InvalidOption: ``family`` or ``compare`` names something that cannot be calibrated.
        InvalidSpec: The spec fields do not go together.

    Example:
        >>> from isosketch import sample
        >>> result = calibrate(sample.load()[:200], CalibrateOptions(recall=0.6, seed=1))
        >>> result.met and result.spec["output_dim"] < 384
        True
    """
    batch = as_batch(batch)
    check_finite(batch)
    spec, rivals, size = _set_up(batch, options)
    if spec.metric == "cosine":
        unit_rows(batch)  # Raises for a zero row, with its number in the whole batch.
    drawn = shuffled_rows("calibration", batch.shape[0])[: 2 * size]
    used = np.sort(drawn)
    sample = batch[used]
    choice, held_out = (
        CalibrationSplit(spec, sample, np.sort(np.searchsorted(used, rows)), options.neighbors)
        for rows in (drawn[:size], drawn[size:])
    )

    def explore(family: str) -> Alternative:
        spec_at = cache(partial(_spec_at, spec, family))
        if family == "pca":
            # PCA does best on the rows that it was fitted on, so its dimension is chosen on the other half.
            widest, judge = min(spec.output_dim, size - 1), held_out
            sketcher = _pca_sketcher(spec_at, widest, sample, choice.rows)
        else:
            widest, judge = spec.output_dim, choice
            with _numbered_as(used):
                sketcher = _seeded_sketcher(spec_at, widest, sample)
        chosen = least_dimension(lambda k: _has_margin(judge.trial(spec_at(k), sketcher), options), widest)
        shown = sorted({*(point for point in _CURVE if point < widest), chosen or widest, widest})
        curve = [held_out.trial(spec_at(point), sketcher).point for point in shown]
        return Alternative(family=family, output_dim=chosen, curve=curve)

    own = explore(spec.family)
    final = None if own.output_dim is None else _spec_at(spec, spec.family, own.output_dim)
    measured = _measure(final, batch, used[held_out.rows], options) if final else None
    met = measured is not None and _meets(measured, options)
    return Calibration(
        spec=final.to_dict() if final else None,
        met=met,
        measured=measured,
        family=spec.family,
        curve=own.curve,
        comparisons=[explore(family) for family in rivals],
        choice_rows=size,
        held_out_rows=size,
        notes=_notes(own, met, size, options, "pca" in rivals),
    )


def calibrate_cost(batch: Batch, options: CalibrateOptions) -> Cost:
    """The cost of :func:`calibrate`, including its projections."""
    spec, rivals, size = _set_up(batch, options)
    rows, widest = MemoryRows(batch), spec.output_dim
    pair_ns = _PAIR_NS + _TRIALS * widest * (_MEDIAN_NS if spec.metric == "l1" else _PRODUCT_NS)
    trials_ns = pair_ns * size**2 + _SKETCH_VALUE_NS * size * widest
    final = measure_cost(spec, MemoryRows(batch[:size]), CertifyOptions(neighbors=options.neighbors))
    work, build_bytes = _FINAL_MEASUREMENTS * final.work + (1 + len(rivals)) * trials_ns, 0
    for family in (spec.family, *rivals):
        if family == "pca":
            fit = pca_cost(size, spec.input_dim)
            work += fit.work + _PCA_WEIGHT_NS * size * spec.input_dim * widest
            build_bytes = max(build_bytes, fit.nbytes + _WORKING_VALUE_BYTES * size * spec.input_dim)
        else:
            projector = Projector(_spec_at(spec, family, widest))
            once_ns = projector.cost.build_work + projector.work(batch) * 2 * size // batch.shape[0]
            work += once_ns * (_NESTED_PROJECTIONS if FAMILIES[family].nested else _UNNESTED_PROJECTIONS)
            build_bytes = max(build_bytes, int(projector.cost.build_nbytes))
    # The sample and one half are copied. Under cosine, the sample and the batch also get a unit-length copy.
    copied_rows = 5 * size + rows.shape[0] if spec.metric == "cosine" else 3 * size
    value_bytes = 4 if rows.nonzeros is None else 12  # A float32, with an int64 index if sparse.
    held = copied_rows * value_bytes * row_width(rows) + _SHUFFLED_ROW_BYTES * rows.shape[0]
    held += _PAIR_BYTES * size**2 + 2 * size * widest * 4  # Both halves' distances and float32 sketches.
    trial_bytes = _TRIAL_BYTES + _PAIR_BYTES * size**2 + _WORKING_VALUE_BYTES * size * widest
    return Cost(int(work), max(final.nbytes, trial_bytes) + build_bytes + held)


def _set_up(batch: Batch, options: CalibrateOptions) -> tuple[Spec, list[str], int]:
    """Return the spec at the widest dimension to try, the families to compare, and the rows in each half."""
    (n_rows, input_dim), needed = batch.shape, 2 * (options.neighbors + 2)
    if n_rows < needed:
        advice = "send more rows, or lower neighbors" if n_rows >= 6 else "send more rows"
        raise InvalidBatch(
            f"calibrating with {options.neighbors} neighbors needs {needed} rows, "
            f"half to choose on and half to report on, but the batch has {n_rows}; {advice}"
        )
    # A lossy output type saves bytes even at the full dimension.
    lossless = options.output_type is None or CODECS[options.output_type].lossless
    widest = min(MAX_CALIBRATED_DIM, input_dim - 1 if lossless else input_dim)
    if widest < 1:
        raise InvalidBatch("the rows have only one value each, so they cannot be reduced")
    seeded = [name for name, family in FAMILIES.items() if family.seeded]
    rivals = [name.strip() for name in (options.compare or "").split(",") if name.strip()]
    if options.family is not None and options.family not in seeded:
        hint = "; compare=pca shows PCA beside another family" if options.family == "pca" else ""
        raise InvalidOption(f"family must be one of {', '.join(seeded)}, not {options.family!r}{hint}")
    fields = options.model_dump(exclude={"recall", "eps", "neighbors", "compare"}, exclude_none=True)
    spec = Spec.parse(fields | {"input_dim": input_dim, "output_dim": widest})
    for name in rivals:
        if name == "pca":
            if spec.metric == "l1" or input_dim > MAX_PCA_INPUT_DIM:
                raise InvalidOption(
                    f"compare=pca needs input_dim up to {MAX_PCA_INPUT_DIM}, and a metric other than l1"
                )
        elif name not in seeded:
            raise InvalidOption(f"compare must name some of pca, {', '.join(seeded)}, not {name!r}")
        elif spec.metric not in FAMILIES[name].metrics:
            raise InvalidOption(f"compare={name} does not keep {spec.metric} distances, so leave it out")
    size = min(n_rows // 2, MAX_L1_HALF_ROWS if spec.metric == "l1" else MAX_HALF_ROWS)
    return spec, [name for name in dict.fromkeys(rivals) if name != spec.family], size


def _spec_at(like: Spec, family: str, output_dim: int) -> Spec:
    """The spec to try. For PCA, only its metric and output type are used."""
    spec = like.replace(output_dim=output_dim)
    if family != "pca":
        return spec.replace(family=family)
    # PCA is a stored matrix, for which an output type's options have other defaults.
    has_defaults = spec.id == spec.replace(**dict.fromkeys(spec.codec.options)).id
    return spec.replace(**spec.codec.defaults(FAMILIES["matrix"], output_dim)) if has_defaults else spec


def _has_margin(trial: Trial, options: CalibrateOptions) -> bool:
    """Whether a trial meets the target with a margin. Other rows then meet it about nine times in ten."""
    if options.recall is not None:
        return trial.point.recall - 2.5 * trial.recall_error >= options.recall
    # From one sample to the next, the largest of N distortions varies by about 1/(2 ln N) of itself.
    return trial.point.max_distortion * (1 + 1.25 / math.log(2 + trial.pairs)) <= (options.eps or 0)


def _meets(measured: Measured, options: CalibrateOptions) -> bool:
    if options.recall is None:
        return measured.violations == 0
    return measured.neighbors is not None and measured.neighbors.recall >= options.recall


def _measure(spec: Spec, batch: Batch, rows: Indices, options: CalibrateOptions) -> Measured:
    """Project ``rows`` with the real projector and measure them. Row numbers refer to ``batch``."""
    projector, taken = Projector(spec), batch[rows]
    with _numbered_as(rows):
        comparison = compare(projector, MemoryRows(taken), MemoryRows(projector.project(taken)))
    wanted = CertifyOptions(eps=options.eps, neighbors=options.neighbors, all_pairs_limit=MAX_HALF_ROWS)
    return measure(spec, comparison, wanted, spec.id).renumbered(rows)


@contextmanager
def _numbered_as(rows: Indices) -> Iterator[None]:
    """Make an error about one of ``rows`` give that row's number in the caller's batch."""
    try:
        yield
    except InvalidBatch as error:
        if not isinstance(row := error.context.get("row"), int):
            raise
        raise error.at(row=int(rows[row])) from None


def _notes(own: Alternative, met: bool, size: int, options: CalibrateOptions, with_pca: bool) -> list[str]:
    notes = []
    if own.output_dim is None:
        last = own.curve[-1]
        notes.append(
            f"The target cannot be met: the widest output_dim tried, {last.output_dim}, gives recall "
            f"{last.recall:.3f} and distortion {last.max_distortion:.3g}. "
            "A dimension is chosen only if it meets the target with a margin for sampling noise."
        )
    elif not met:
        widest = own.output_dim == own.curve[-1].output_dim
        advice = ", the widest that was tried." if widest else ". Take a larger one from the curve."
        notes.append(f"The held-out rows miss the target at this output_dim{advice}")
    if options.recall is not None:
        trend = "In a larger corpus, neighbours are closer together and recall is usually lower"
    else:
        trend = "A larger corpus has more pairs, and its worst distortion grows roughly as √ln(pairs)"
    notes.append(f"These figures are for a corpus of {size:,} rows. {trend}. Certify your real corpus.")
    if with_pca:
        notes.append(
            "PCA was fitted on one half of the rows, and its output_dim was chosen on the other half. "
            "It needs a stored matrix, and has no guarantee for other data."
        )
    return notes


class CalibrationSplit:
    """One half of the sample. Its rows are searched among themselves. The original distances are cached."""

    def __init__(self, spec: Spec, batch: Values, rows: Indices, neighbors: int) -> None:
        self.rows, self._neighbors = rows, neighbors
        space = input_space(spec, MemoryRows(batch[rows]))
        self._distances, self._floor = all_distances(space)
        self._directions = space.unit

    def trial(self, spec: Spec, sketcher: Sketcher) -> Trial:
        space = sketch_space(spec, MemoryRows(sketcher(spec.output_dim, self.rows)))
        projected, _ = all_distances(space)
        each = np.arange(len(self.rows), dtype=np.int64)
        tally = Tally(None, len(each) ** 2, space.squared)
        floors = self._floor, self._floor
        tally.add(Tile(self._distances, projected, each[:, None], each[None, :], floors, symmetric=True))
        if not tally.pairs:
            raise InvalidBatch("the sample has too few rows that differ by more than float32 rounding")
        ranking = Ranking(len(each), self._neighbors)
        ranking.add(self._distances, projected, each)
        recall = summarise_recall(ranking.recalls(self._directions), self._neighbors)
        point = CurvePoint(
            output_dim=spec.output_dim,
            recall=recall.recall,
            max_distortion=tally.max_distortion,
            std_ratio=tally.std_ratio,
        )
        return Trial(point, recall.standard_error, tally.pairs)


def _seeded_sketcher(spec_at: SpecAt, widest: int, batch: Values) -> Sketcher:
    """Sketches from a seeded family. For a nested family, they are rescaled prefixes of the widest ones."""
    spec = spec_at(widest)
    inputs = unit_rows(batch) if spec.metric == "cosine" else batch
    unset = dict.fromkeys(("metric", "output_type", *spec.codec.options))
    floats = Projector(spec.replace(**unset)).project(inputs)
    spec.codec.encode(floats)  # Raises if the data is outside the output type's range.

    def sketch(output_dim: int, rows: Indices) -> NDArray[Any]:
        narrow = spec_at(output_dim)
        if not FAMILIES[spec.family].nested:
            return _encode(narrow, Projector(narrow.replace(**unset)).project(inputs[rows]))
        scale = math.pow(widest / output_dim, 0 if spec.metric == "l1" else 0.5)
        return _encode(narrow, floats[rows, :output_dim] * np.float64(scale))

    return sketch


def _pca_sketcher(spec_at: SpecAt, widest: int, batch: Values, fitted_on: Indices) -> Sketcher:
    """Sketches from the principal components of the rows ``fitted_on``."""
    inputs = densify(unit_rows(batch) if spec_at(widest).metric == "cosine" else batch)
    pca = fit_pca(inputs[fitted_on], widest)
    floats = (inputs - pca.mean) @ pca.components.T
    return lambda output_dim, rows: _encode(spec_at(output_dim), floats[rows, :output_dim])


def _encode(spec: Spec, floats: NDArray[Any]) -> NDArray[Any]:
    """Like ``Codec.finish``, but a zero or oversized sketch gives poor figures instead of an error."""
    if spec.metric == "cosine":
        lengths = np.sqrt(np.vecdot(floats, floats))[:, None]
        floats = floats / np.where(lengths > 0, lengths, 1)
    return spec.codec.encode(np.clip(floats, -spec.codec.largest, spec.codec.largest).astype(np.float32))
