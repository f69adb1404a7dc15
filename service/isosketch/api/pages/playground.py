"""The playground's page, its calibration curves, and its experiment with one vector and many seeds."""

import math
import secrets
from collections.abc import Callable, Sequence
from typing import Annotated, get_args

import numpy as np
from pydantic import Field

from isosketch.analysis.calibration import calibrate
from isosketch.analysis.theory.density import spec_density
from isosketch.api.pages import rendering
from isosketch.api.pages.plots import Axis, Plot, density_axis
from isosketch.api.pages.rendering import number
from isosketch.batch import Batch
from isosketch.errors import InvalidOption
from isosketch.models.base import NUMBER, JsonModel, Options
from isosketch.models.calibration import CalibrateOptions, Calibration, CurvePoint
from isosketch.models.spec_fields import Metric, OutputType
from isosketch.sketch.families import FAMILIES
from isosketch.sketch.projector import Projector
from isosketch.sketch.spec import Spec
from isosketch.work import Cost, checkpoint

_WORK_PER_SEED = 300_000
_EXPERIMENT_NBYTES = 2**20
_SPEC_FIELDS = {"seed", "metric", "output_type", "int8_range"}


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
        output_types=get_args(OutputType),
        experiment=ExperimentOptions(),
    )


def render_calibration(batch: Batch, options: CalibrateOptions) -> str:
    """Plot distortion and recall against the dimension, with a slider over the measured dimensions."""
    # Pick the seed here. A calibration that misses its target returns no spec, so its seed would be lost.
    if options.seed is None:
        options = options.model_copy(update={"seed": str(secrets.randbits(128))})
    result = calibrate(batch, options)
    fields = options.model_dump(include=_SPEC_FIELDS, exclude_none=True)
    fields |= {"family": result.family, "input_dim": batch.shape[1]}
    specs = [Spec.parse(fields | {"output_dim": point.output_dim}) for point in result.curve]
    dims = [spec.output_dim for spec in specs]
    return rendering.render(
        "calibration.html",
        result=result,
        options=options,
        shape=batch.shape,
        choices=list(zip(result.curve, specs, strict=True)),
        suggested=dims.index(result.spec["output_dim"]) if result.spec else len(dims) - 1,
        distortion=_curves(result, "worst distortion", lambda point: point.max_distortion, options.eps),
        recall=_curves(result, f"recall@{options.neighbors}", lambda point: point.recall, options.recall),
    )


def _curves(
    result: Calibration, name: str, figure: Callable[[CurvePoint], float], target: float | None
) -> Plot:
    def points(curve: Sequence[CurvePoint]) -> list[tuple[float, float]]:
        return [(point.output_dim, figure(point)) for point in curve]

    own = points(result.curve)
    # Cut the axis at 1 if possible. Larger distortions are useless, and would flatten the rest of the curve.
    top = 1 if min(value for _, value in own) <= 1 else max(value for _, value in own)
    plot = Plot(
        f"Line chart of {name} against output_dim; the table below has the same figures",
        Axis("output_dim", 0, 1.02 * result.curve[-1].output_dim),
        Axis(name, 0, top),
    )
    if target is not None:
        plot.line("guide", [(plot.x.low, target), (plot.x.high, target)], f"Target: {number(target)}")
    for other in result.comparisons:
        plot.line("theory", points(other.curve), other.family)
    plot.line("measured", own, result.family)
    for index, (output_dim, value) in enumerate(own):
        plot.line(f"cursor choice-{index}", [(output_dim, 0), (output_dim, plot.y.high)])
        if value <= plot.y.high:
            plot.dots(f"stop choice-{index}", [(output_dim, value)])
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
