"""``isosketch plan`` and ``calibrate``: choosing a size by theorem or by measurement."""

import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from isosketch.cli import options, terminal
from isosketch.cli.options import argument, flags, given, grouped, option
from isosketch.errors import InvalidOption, quote

app = typer.Typer()

_SET_HELP = (
    "Keep the distances in an infinite set: subspace,dim=10 or union,dim=10,count=100 or sparse,nonzeros=10 "
    "or manifold,dim=2,volume=50,reach=1 or width,width=4."
)
_DISTANCES_HELP = "The distances that eps bounds. Default: squared."
_OUTPUT_TYPE_HELP = "How sketches are stored. For bits, eps is an angle's error in radians. Default: float32."


@app.command()
@grouped
def plan(
    sample: Annotated[Path | None, argument("Plan from the Gaussian width of these vectors.")] = None,
    *,
    n_points: Annotated[int | None, option("Keep the distances between this many vectors.")] = None,
    infinite_set: Annotated[str | None, option(_SET_HELP, "--set")] = None,
    eps: Annotated[float | None, option("Find the output_dim that is proved for this distortion.")] = None,
    output_dim: Annotated[int | None, option("Find the eps that is proved for this dimension.")] = None,
    delta: options.Delta = None,
    distances: Annotated[Literal["squared", "plain"] | None, option(_DISTANCES_HELP)] = None,
    family: Annotated[str | None, option("Plan for this family only.")] = None,
    metric: Annotated[options.Metric | None, option("The distance to keep. Default: euclidean.")] = None,
    output_type: Annotated[options.OutputType | None, option(_OUTPUT_TYPE_HELP)] = None,
    stages: Annotated[str | None, option("Plan a chain of two families, such as sparse,gaussian.")] = None,
    as_json: options.AsJson = False,
    service: options.ServiceFlags,
    reading: options.ReadFlags,
) -> None:
    """Find each family's smallest proved output_dim. It runs here unless a service is given."""
    from isosketch.analysis import width
    from isosketch.analysis.theory import planner
    from isosketch.cli import jobs, views
    from isosketch.models import dimension

    budget = given(eps=eps, output_dim=output_dim, delta=delta, distances=distances)
    subject = given(n_points=n_points, set=infinite_set and _parse_set(infinite_set), family=family)
    subject |= given(metric=metric, output_type=output_type, stages=stages and stages.split(","))
    if sample is None:
        if unused := reading.given().keys() - {"input_dim"}:
            raise InvalidOption(f"{flags(sorted(unused))}: there is no file to read")
        _require_one(n_points=n_points, set=infinite_set)
        _require_one(eps=eps, output_dim=output_dim)
        request = dimension.PlanRequest.parse(budget | subject | reading.given())
        if service.url:
            with service.connect() as client:
                result = client.plan(**request.to_dict())
        else:
            result = planner.plan(request)
    else:
        if subject:
            raise InvalidOption(
                f"a plan from a sample uses only its Gaussian width; leave out {flags(subject)}"
            )
        _require_one(eps=eps, output_dim=output_dim)
        parsed = dimension.WidthOptions.parse(budget)
        with jobs.sample_of(sample, reading) as drawn, terminal.progress("Measuring"):
            if service.url:
                with service.connect() as client:
                    result = client.plan(drawn.rows, **budget)
            else:
                result = width.plan_from_batch(drawn.rows, parsed)
    views.print_result(result, views.show_plan, as_json)


def _require_one(**fields: Any) -> None:
    if len(given(**fields)) != 1:
        raise InvalidOption(f"give either {flags(fields, ' or ')}")


def _parse_set(text: str) -> dict[str, str]:
    kind, *sizes = re.split(r"[\s,:]+", text.strip())
    if not all("=" in size for size in sizes):
        raise InvalidOption(f"--set is {quote(text)}; expected a kind and sizes, such as subspace,dim=10")
    return dict(size.split("=", 1) for size in sizes) | {"kind": kind}


_spec = partial(option, rich_help_panel="Spec")
_OUTPUT_TYPE_HELP = "auto compares all types by bytes. Default: auto with --max-bytes, else float32."


@dataclass(frozen=True)
class CalibratedFlags(options.FamilyFlags):
    """The fields of a spec that a calibration can fix, or choose."""

    output_type: Annotated[Literal[options.OutputType, "auto"] | None, _spec(_OUTPUT_TYPE_HELP)] = None  # type: ignore[assignment]
    bits_per_dim: Annotated[float | None, _spec("For trellis: try only 0.5, 1, 2, 3 or 4.")] = None


@app.command()
@grouped
@options.threaded
def calibrate(
    sample: Annotated[Path, argument("A file of your vectors. Only a sample of a large file is used.")],
    *,
    recall: Annotated[float | None, option("The share of nearest neighbours to keep.")] = None,
    eps: Annotated[float | None, option("The largest distortion to allow, in place of --recall.")] = None,
    max_bytes: Annotated[int | None, option("The most bytes that a sketch may take.")] = None,
    neighbors: Annotated[int | None, option("How many neighbours count for recall. Default: 10.")] = None,
    compare: Annotated[str | None, option("Also measure these alternatives, such as pca,gaussian.")] = None,
    save: Annotated[Path | None, option("Write the chosen spec to this file, for --spec.")] = None,
    as_json: options.AsJson = False,
    spec: CalibratedFlags,
    service: options.ServiceFlags,
    reading: options.ReadFlags,
) -> None:
    """Find the smallest spec that meets a target on your vectors.

    With --output-type auto, it finds the fewest bytes. With only --max-bytes, it finds the best recall.
    It runs here unless a service is given. Exits with 1 if the target is not met.
    """
    from isosketch.analysis import calibration
    from isosketch.cli import documents, jobs, views
    from isosketch.formats.atomic import check_output
    from isosketch.models.calibration import CalibrateOptions

    if max_bytes is None:
        _require_one(recall=recall, eps=eps)
    asked = given(recall=recall, eps=eps, max_bytes=max_bytes, neighbors=neighbors, compare=compare)
    asked |= spec.given()
    parsed = CalibrateOptions.parse(asked)
    if save:
        check_output(save, [sample])
    with jobs.sample_of(sample, reading) as drawn, terminal.progress("Calibrating"):
        if service.url:
            with service.connect() as client:
                result = client.calibrate(drawn.rows, **asked)
        else:
            result = calibration.calibrate(drawn.rows, parsed)
    if result.measured:
        result = result.model_copy(update={"measured": result.measured.renumbered(drawn.numbers)})
    if save and result.spec:
        documents.write_json(save, result.spec, [sample])
    views.print_result(result, views.show_calibration, as_json)
    if not result.met:
        raise typer.Exit(1)
