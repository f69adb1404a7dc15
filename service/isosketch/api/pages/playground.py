"""The playground's page, its calibration curves, and its experiment with one vector and many seeds."""

import math
import secrets
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, NamedTuple, get_args

import numpy as np
from pydantic import Field

from isosketch.analysis.calibration import calibrate
from isosketch.analysis.theory.density import spec_density
from isosketch.api.pages import rendering
from isosketch.api.pages.plots import Axis, LogAxis, Plot, density_axis
from isosketch.api.pages.rendering import number
from isosketch.batch import Batch
from isosketch.errors import InvalidOption
from isosketch.models.base import NUMBER, JsonModel, Options
from isosketch.models.calibration import ByteCurve, CalibrateOptions, Calibration, CurvePoint
from isosketch.models.spec_fields import Metric, OutputType
from isosketch.sketch.families import FAMILIES
from isosketch.sketch.projector import Projector
from isosketch.sketch.spec import Spec
from isosketch.work import Cost, checkpoint

_WORK_PER_SEED = 300_000
_EXPERIMENT_NBYTES = 2**20


class ExperimentOptions(Options):
    """Seeds run from 0 to `seeds` − 1."""

    input_dim: Annotated[int, Field(ge=1, le=4096), NUMBER] = 1000
    output_dim: Annotated[int, Field(ge=1, le=256), NUMBER] = 10
    seeds: Annotated[int, Field(ge=2, le=5000), NUMBER] = 1000
    family: Annotated[str, Field(max_length=40)] = "gaussian"


class Experiment(JsonModel):
    """The error of each seed, which is the sketch's squared length minus 1."""

    errors: list[float]
    mean_error: float
    std_error: float
    """The standard deviation of the errors."""
    expected_std: float
    """This is √(2/k) for independent Gaussian entries, and less for a random subspace."""


def one_vector_many_seeds(options: ExperimentOptions) -> Experiment:
    """Project one fixed, dense unit vector under each seed."""
    spec = _spec(options)
    vector = np.cos(np.arange(spec.input_dim) ** 2.0).astype(np.float32)
    vector /= np.linalg.norm(vector)
    errors = np.empty(options.seeds)
    for seed in range(options.seeds):
        checkpoint()
        sketch = Projector(spec.replace(seed=str(seed))).project(vector).astype(np.float64)
        errors[seed] = sketch @ sketch - 1
    rotates = spec.basis in ("beta", "chebyshev-hadamard")
    kept = (spec.input_dim - spec.output_dim) / (spec.input_dim + 2) if rotates else 1
    return Experiment(
        errors=np.round(errors, 6).tolist(),
        mean_error=float(errors.mean()),
        std_error=float(errors.std(ddof=1)),
        expected_std=math.sqrt(2 * kept / spec.output_dim),
    )


def experiment_cost(options: ExperimentOptions) -> Cost:
    """Estimate the cost of ``one_vector_many_seeds``."""
    cost = Projector(_spec(options)).cost
    work = options.seeds * (_WORK_PER_SEED + int(cost.build_work))
    return Cost(work, _EXPERIMENT_NBYTES + int(cost.build_nbytes))


def _spec(options: ExperimentOptions) -> Spec:
    known = [name for name, family in FAMILIES.items() if family.seeded and "euclidean" in family.metrics]
    if options.family not in known:
        raise InvalidOption(f"family must be one of {', '.join(known)}, not {options.family!r}")
    return Spec.parse(options.model_dump(exclude={"seeds"}) | {"seed": "0"})


def render_page(keys_required: bool, max_body_bytes: int) -> str:
    seeded = {name: family for name, family in FAMILIES.items() if family.seeded}
    return rendering.render(
        "playground.html",
        keys_required=keys_required,
        max_body_bytes=max_body_bytes,
        families=list(seeded),
        euclidean_families=[name for name, family in seeded.items() if "euclidean" in family.metrics],
        metrics=get_args(Metric),
        output_types=["auto", *get_args(OutputType)],
        experiment=ExperimentOptions(),
    )


class _Stop(NamedTuple):
    """A position of the slider. ``x`` is its place on the plots' horizontal axis."""

    x: int
    point: CurvePoint
    spec: Spec


class _Curve(NamedTuple):
    """A line of both plots. ``kind`` holds its CSS classes."""

    label: str
    kind: str
    points: list[tuple[int, CurvePoint]]


def render_calibration(batch: Batch, options: CalibrateOptions) -> str:
    """Plot recall and distortion against the size, with a slider over the measured specs."""
    # Pick the seed here. A calibration that misses its target returns no spec, so its seed would be lost.
    if options.seed is None:
        options = options.model_copy(update={"seed": str(secrets.randbits(128))})
    result = calibrate(batch, options)
    if result.output_types:
        x, curves, stops = _by_bytes(result.output_types, result.spec)
    else:
        x, curves, stops = _by_dimension(result, options.spec_fields() | {"input_dim": batch.shape[1]})
    specs = [stop.spec.to_dict() for stop in stops]
    plot = partial(_plot, x, curves, stops)
    return rendering.render(
        "calibration.html",
        result=result,
        options=options,
        shape=batch.shape,
        axis=x.name,
        curves=curves,
        stops=stops,
        suggested=specs.index(result.spec) if result.spec else len(specs) - 1,
        distortion=plot("worst distortion", lambda point: point.max_distortion, options.eps),
        recall=plot(f"recall@{options.neighbors}", lambda point: point.recall, options.recall),
    )


def _by_bytes(found: list[ByteCurve], spec: dict[str, Any] | None) -> tuple[Axis, list[_Curve], list[_Stop]]:
    """A curve for each output type. The slider follows the chosen one, or else the one of best recall."""

    def rank(curve: ByteCurve) -> tuple[bool, float]:
        return any(point.spec == spec for point in curve.points), curve.points[-1].recall

    own, curves = max(found, key=rank), []
    for curve in found:
        kind = f"series-{get_args(OutputType).index(curve.output_type)}{' own' if curve is own else ''}"
        curves.append(_Curve(curve.output_type, kind, [(point.row_bytes, point) for point in curve.points]))
    sizes = [nbytes for curve in curves for nbytes, _ in curve.points]
    stops = [_Stop(point.row_bytes, point, Spec.parse(point.spec)) for point in own.points]
    return LogAxis("bytes per vector", min(sizes) / 1.15, 1.15 * max(sizes)), curves, stops


def _by_dimension(result: Calibration, fields: dict[str, Any]) -> tuple[Axis, list[_Curve], list[_Stop]]:
    """A curve for each family. The slider follows the calibrated one."""
    lines = [(other.family, "theory", other.curve) for other in result.comparisons]
    lines.append((result.family, "measured", result.curve))
    curves = [_Curve(label, kind, [(p.output_dim, p) for p in points]) for label, kind, points in lines]
    fields = fields | {"family": result.family}
    stops = [_Stop(k, point, Spec.parse(fields | {"output_dim": k})) for k, point in curves[-1].points]
    return Axis("output_dim", 0, 1.02 * stops[-1].x), curves, stops


def _plot(
    x: Axis,
    curves: list[_Curve],
    stops: list[_Stop],
    name: str,
    figure: Callable[[CurvePoint], float],
    target: float | None,
) -> Plot:
    values = [figure(stop.point) for stop in stops]
    # Cut the axis at 1 if possible. Larger distortions are useless, and would flatten the rest of the curve.
    top = 1 if min(values) <= 1 else max(values)
    description = f"Line chart of {name} against {x.name}; the table below has the same figures"
    plot = Plot(description, x, Axis(name, 0, top))
    if target is not None:
        plot.line("guide", [(x.low, target), (x.high, target)], f"Target: {number(target)}")
    for curve in curves:
        plot.line(curve.kind, [(place, figure(point)) for place, point in curve.points], curve.label)
    for index, (stop, value) in enumerate(zip(stops, values, strict=True)):
        plot.line(f"cursor choice-{index}", [(stop.x, 0), (stop.x, top)])
        if value <= top:
            plot.dots(f"stop choice-{index}", [(stop.x, value)])
    return plot


def render_experiment(options: ExperimentOptions) -> str:
    """Plot the histogram of the experiment's errors, with the distribution that theory predicts."""
    result = one_vector_many_seeds(options)
    spread = max(result.expected_std, 0.001)
    x = Axis(
        "squared length of the sketch − 1",
        max(-1, min(*result.errors, -3 * spread)),
        max(*result.errors, 3 * spread),
    )
    heights, edges = np.histogram(result.errors, bins=48, range=(x.low, x.high), density=True)
    bars = list(zip(edges, edges[1:], heights, strict=False))
    grid = x.grid()
    law = spec_density(Spec.parse(options.model_dump(exclude={"seeds"})), np.add(grid, 1))
    description = f"Histogram of the error in squared length over {options.seeds} seeds"
    plot = Plot(description, x, density_axis(bars, law))
    if result.expected_std:
        plot.band(-result.expected_std, result.expected_std, "One expected standard deviation")
    plot.bars("measured", bars, "Measured")
    if law:
        plot.law(grid, law)
    return rendering.render("experiment.html", result=result, options=options, plot=plot)
