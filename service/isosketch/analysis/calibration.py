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
from isosketch.sketch.projector import Projector
from isosketch.sketch.spec import Spec
from isosketch.work import Cost

MAX_HALF_ROWS = 2048
MAX_L1_HALF_ROWS = 200
MAX_CALIBRATED_DIM = 4096
MAX_PCA_INPUT_DIM = 8192
_CURVE = (2, 4, 8, 16, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048, 3072)

SpecAt = Callable[[int], Spec]
Sketcher = Callable[[int, Indices], NDArray[Any]]
"""Gives the sketches of some rows at an ``output_dim``."""


class Trial(NamedTuple):
    point: CurvePoint
    recall_error: float
    pairs: int


def calibrate(batch: Batch, options: CalibrateOptions) -> Calibration:
    """Choose ``output_dim`` on a random half of ``batch``, and report on the other half."""
    batch = as_batch(batch)
    check_finite(batch)
    spec, rivals, size = _set_up(batch, options)
    if spec.metric == "cosine":
        unit_rows(batch)  # refuses a zero row under its own number
    drawn = shuffled_rows("calibration", batch.shape[0])[: 2 * size]
    used = np.sort(drawn)
    sample = batch[used]
    choice, held_out = (
        CalibrationSplit(spec, sample, np.sort(np.searchsorted(used, rows)), options.neighbors)
        for rows in (drawn[:size], drawn[size:])
    )

    def explore(family: str) -> Alternative:
        spec_at = cache(partial(_spec_at, spec, family))
        widest = min(spec.output_dim, size - 1) if family == "pca" else spec.output_dim
        sketcher: Sketcher
        if family == "pca":
            sketcher = pca_sketcher(spec_at, widest, sample, choice.rows)
        else:
            with _numbered_as(used):
                sketcher = seeded_sketcher(spec_at, widest, sample)
        # PCA flatters the rows that it was fitted on, so its dimension is read off the others.
        judge = held_out if family == "pca" else choice
        chosen = least_dimension(
            lambda trial: _clears(judge.trial(spec_at(trial), sketcher), options), widest
        )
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
    """What :func:`calibrate` will cost, its projections included."""
    spec, rivals, size = _set_up(batch, options)
    half, widest = batch[:size], spec.output_dim
    # The widest trials rule: the search and the curve together come to about fifteen of them.
    pair = 4 * widest if spec.metric == "l1" else widest / 50
    trials = int(size**2 * (400 + 15 * pair) + 200 * size * widest)
    work, nbytes = measure_cost(spec, MemoryRows(half), CertifyOptions(neighbors=options.neighbors))
    work, building = 3 * work, 0
    for family in (spec.family, *rivals):
        if family == "pca":
            fit = pca_cost(size, spec.input_dim)
            work += trials + fit.work + size * spec.input_dim * widest // 10
            building = max(building, fit.nbytes + 32 * size * spec.input_dim)
            continue
        projector = Projector(_spec_at(spec, family, widest))
        once = int(projector.cost.build_work) + int(projector.work(batch)) * 2 * size // batch.shape[0]
        work += trials + once * (2 if FAMILIES[family].nested else 20)
        building = max(building, int(projector.cost.build_nbytes))
    rows = MemoryRows(batch)
    copies = 3 * size + (spec.metric == "cosine") * (2 * size + rows.shape[0])
    held = copies * (4 if rows.nonzeros is None else 12) * row_width(rows) + 32 * rows.shape[0]
    held += 16 * size**2 + 8 * size * widest
    trial_bytes = (20 << 20) + 16 * size**2 + 32 * size * widest
    return Cost(work, max(nbytes, trial_bytes) + building + held)


def _set_up(batch: Batch, options: CalibrateOptions) -> tuple[Spec, list[str], int]:
    """The spec at the widest dimension to try, what to compare it with, and the rows in each half."""
    n_rows, input_dim = batch.shape
    if n_rows < 2 * (options.neighbors + 2):
        raise InvalidBatch(
            f"calibrating with {options.neighbors} neighbors needs {2 * (options.neighbors + 2)} rows, "
            f"half to choose on and half to report on, but the batch has {n_rows}; send more rows"
            + ", or lower neighbors"
            * (n_rows >= 6)
        )
    # A narrower output type is a saving even at the full dimension.
    widest = min(MAX_CALIBRATED_DIM, input_dim - (options.output_type in (None, "float32")))
    if widest < 1:
        raise InvalidBatch("rows of one value cannot be reduced")
    seeded = [name for name, family in FAMILIES.items() if family.seeded]
    rivals = [name.strip() for name in (options.compare or "").split(",") if name.strip()]
    if options.family is not None and options.family not in seeded:
        hint = "; compare=pca shows PCA beside it" * (options.family == "pca")
        raise InvalidOption(f"family must be one of {', '.join(seeded)}, not {options.family!r}{hint}")
    fields = options.model_dump(
        include={"family", "seed", "metric", "output_type", "int8_range"}, exclude_none=True
    )
    spec = Spec.parse(fields | {"input_dim": input_dim, "output_dim": widest})
    for name in rivals:
        if name == "pca" and (spec.metric == "l1" or input_dim > MAX_PCA_INPUT_DIM):
            raise InvalidOption(
                f"compare=pca needs input_dim up to {MAX_PCA_INPUT_DIM}, and a metric other than l1"
            )
        if name != "pca" and name not in seeded:
            raise InvalidOption(f"compare takes pca, {', '.join(seeded)}; not {name!r}")
        if name != "pca" and spec.metric not in FAMILIES[name].metrics:
            raise InvalidOption(
                f"compare={name} does not keep {spec.metric} distances, which this calibration measures"
            )
    size = min(n_rows // 2, MAX_L1_HALF_ROWS if spec.metric == "l1" else MAX_HALF_ROWS)
    return spec, [name for name in dict.fromkeys(rivals) if name != spec.family], size


def _spec_at(like: Spec, family: str, output_dim: int) -> Spec:
    """The spec to try. For PCA it only says how sketches are returned, as a stored matrix's would be."""
    spec = like.replace(output_dim=output_dim)
    if family != "pca":
        return spec.replace(family=family)
    default_range = spec.replace(int8_range=None).int8_range
    return spec.replace(int8_range=1.0) if spec.int8_range and spec.int8_range == default_range else spec


def _clears(trial: Trial, options: CalibrateOptions) -> bool:
    """Whether a trial meets the target by enough that other rows will too, about nine times in ten."""
    if options.recall is not None:
        return trial.point.recall - 2.5 * trial.recall_error >= options.recall
    # From one sample to the next, the largest of N distortions varies by about 1/(2 ln N) of itself.
    return trial.point.max_distortion * (1 + 1.25 / math.log(2 + trial.pairs)) <= (options.eps or 0)


def _meets(measured: Measured, options: CalibrateOptions) -> bool:
    if options.recall is None:
        return measured.violations == 0
    return measured.neighbors is not None and measured.neighbors.recall >= options.recall


def _measure(spec: Spec, batch: Batch, rows: Indices, options: CalibrateOptions) -> Measured:
    """The figures of the real sketches of ``rows``, with pairs under their numbers in ``batch``."""
    projector, taken = Projector(spec), batch[rows]
    with _numbered_as(rows):
        comparison = compare(projector, MemoryRows(taken), MemoryRows(projector.project(taken)))
    wanted = CertifyOptions(eps=options.eps, neighbors=options.neighbors, all_pairs_limit=MAX_HALF_ROWS)
    return measure(spec, comparison, wanted, spec.id).renumbered(rows)


@contextmanager
def _numbered_as(rows: Indices) -> Iterator[None]:
    """Make an error about one of ``rows`` name it as the caller knows it."""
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
            f"{last.recall:.3f} and distortion {last.max_distortion:.3g}, and the choice needs a margin."
        )
    elif not met:
        widest = own.output_dim == own.curve[-1].output_dim
        advice = ", the widest that was tried." if widest else "; take a larger one from the curve."
        notes.append(f"The held-out rows miss the target at this output_dim{advice}")
    if options.recall is not None:
        trend = "In a larger corpus neighbours crowd closer and recall is usually lower"
    else:
        trend = "A larger corpus has more pairs, and its worst distortion grows roughly as √ln(pairs)"
    notes.append(f"These figures are of a corpus of {size:,} rows. {trend}: certify the real one.")
    if with_pca:
        notes.append(
            "PCA was fitted on the choosing half and its output_dim read off the other. "
            "It needs a stored matrix, and proves nothing of other data."
        )
    return notes


class CalibrationSplit:
    """Half of a sample, searched within itself. Its original distances are worked out once."""

    def __init__(self, spec: Spec, batch: Values, rows: Indices, neighbors: int) -> None:
        self.rows = rows
        self._neighbors = neighbors
        space = input_space(spec, MemoryRows(batch[rows]))
        self._distances, self._floor = all_distances(space)
        self._directions = space.unit

    def trial(self, spec: Spec, sketcher: Sketcher) -> Trial:
        space = sketch_space(spec, MemoryRows(sketcher(spec.output_dim, self.rows)))
        projected, _ = all_distances(space)
        each = np.arange(len(self.rows), dtype=np.int64)
        tally = Tally(None, len(each) ** 2, space.squared)
        tally.add(
            Tile(self._distances, projected, each[:, None], each[None, :], (self._floor, self._floor), True)
        )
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


def seeded_sketcher(spec_at: SpecAt, widest: int, batch: Values) -> Sketcher:
    """A seeded family's sketches: prefixes of the widest ones if it nests, else made anew each time."""
    spec = spec_at(widest)
    inputs = unit_rows(batch) if spec.metric == "cosine" else batch

    def linear(output_dim: int) -> Projector:
        return Projector(spec_at(output_dim).replace(metric=None, output_type=None, int8_range=None))

    floats = linear(widest).project(inputs)
    spec.codec.encode(floats)  # refuses data that the output type's range does not suit
    if not FAMILIES[spec.family].nested:
        return lambda output_dim, rows: _as_returned(
            spec_at(output_dim), linear(output_dim).project(inputs[rows])
        )
    power = 0 if spec.metric == "l1" else 0.5
    return lambda output_dim, rows: _as_returned(
        spec_at(output_dim), floats[rows, :output_dim] * np.float64(math.pow(widest / output_dim, power))
    )


def pca_sketcher(spec_at: SpecAt, widest: int, batch: Values, fitted_on: Indices) -> Sketcher:
    """Principal components of the rows ``fitted_on``, returned with the same metric and output type."""
    inputs = densify(unit_rows(batch) if spec_at(widest).metric == "cosine" else batch)
    pca = fit_pca(inputs[fitted_on], widest)
    floats = (inputs - pca.mean) @ pca.components.T
    return lambda output_dim, rows: _as_returned(spec_at(output_dim), floats[rows, :output_dim])


def _as_returned(spec: Spec, floats: NDArray[Any]) -> NDArray[Any]:
    """The last steps of a projection. Where the real ones would refuse a row, these let it count as bad."""
    if spec.metric == "cosine":
        lengths = np.sqrt(np.vecdot(floats, floats))[:, None]
        floats = floats / np.where(lengths > 0, lengths, 1)
    largest = spec.codec.largest
    return spec.codec.encode(np.clip(floats, -largest, largest).astype(np.float32))
