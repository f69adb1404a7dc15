"""``isosketch plan`` and ``calibrate``: how small a sketch can be, by theorem and by measurement."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from isosketch.cli import terminal
from isosketch.cli.options import AsJson, FamilyFlags, ReadFlags, ServiceFlags, flags, given, grouped
from isosketch.errors import InvalidOption

app = typer.Typer()


@app.command()
@grouped
def plan(
    sample: Annotated[
        Path | None, typer.Argument(help="Plan from these vectors' Gaussian width, in place of --n-points.")
    ] = None,
    *,
    n_points: Annotated[int | None, typer.Option(help="Keep all pairs of this many vectors.")] = None,
    shape: Annotated[
        str | None,
        typer.Option(
            "--set",
            help="Keep an infinite set: subspace,dim=10 or union,dim=10,count=100 or sparse,nonzeros=10 "
            "or manifold,dim=2,volume=50,reach=1 or width,width=4.",
        ),
    ] = None,
    eps: Annotated[
        float | None, typer.Option(help="Find the output_dim that proves this distortion.")
    ] = None,
    output_dim: Annotated[int | None, typer.Option(help="Find the eps that this dimension proves.")] = None,
    delta: Annotated[float | None, typer.Option(help="Allowed failure probability. Default: 0.01.")] = None,
    distances: Annotated[
        Literal["squared", "plain"] | None, typer.Option(help="What eps bounds. Default: squared.")
    ] = None,
    family: Annotated[str | None, typer.Option(help="Plan for this family alone.")] = None,
    metric: Annotated[Literal["euclidean", "cosine", "l1"] | None, typer.Option()] = None,
    stages: Annotated[str | None, typer.Option(help="Split eps over two families: sparse,gaussian.")] = None,
    as_json: AsJson = False,
    service: ServiceFlags,
    reading: ReadFlags,
) -> None:
    """The smallest proved output_dim of each family. Runs here unless a service is given."""
    from isosketch.analysis import width
    from isosketch.analysis.theory import planner
    from isosketch.cli import jobs, views
    from isosketch.models import dimension

    budget = given(eps=eps, output_dim=output_dim, delta=delta, distances=distances)
    subject = given(
        n_points=n_points,
        set=shape and _set(shape),
        family=family,
        metric=metric,
        stages=stages and stages.split(","),
    )
    if sample is None:
        if unused := reading.given().keys() - {"input_dim"}:
            raise InvalidOption(f"{flags(sorted(unused))}: there is no file to read")
        _either(n_points=n_points, set=shape)
        _either(eps=eps, output_dim=output_dim)
        request = dimension.PlanRequest.parse(budget | subject | reading.given())
        if service.url:
            with service.connect() as client:
                result = client.plan(**request.to_dict())
        else:
            result = planner.plan(request)
    else:
        if subject:
            raise InvalidOption(f"a sample's width is planned for by itself; leave out {flags(subject)}")
        _either(eps=eps, output_dim=output_dim)
        options = dimension.WidthOptions.parse(budget)
        with jobs.sample_of(sample, reading) as drawn, terminal.progress("Measuring"):
            if service.url:
                with service.connect() as client:
                    result = client.plan(drawn.rows, **budget)
            else:
                result = width.plan_from_batch(drawn.rows, options)
    return terminal.print_json(result.to_dict()) if as_json else views.show_plan(result)


def _either(**fields: Any) -> None:
    if len(given(**fields)) != 1:
        raise InvalidOption(f"give either {' or '.join(flags([name]) for name in fields)}")


def _set(text: str) -> dict[str, str]:
    kind, *sizes = re.split(r"[\s,:]+", text.strip())
    if not all("=" in size for size in sizes):
        raise InvalidOption(
            f"--set is {text!r}; expected a kind and its sizes, such as union,dim=10,count=100"
        )
    return dict(size.split("=", 1) for size in sizes) | {"kind": kind}


@app.command()
@grouped
def calibrate(
    sample: Annotated[Path, typer.Argument(help="A file of your vectors. A large one is sampled.")],
    *,
    recall: Annotated[float | None, typer.Option(help="The share of nearest neighbours to keep.")] = None,
    eps: Annotated[float | None, typer.Option(help="Or the largest distortion to allow.")] = None,
    neighbors: Annotated[int | None, typer.Option(help="How many neighbours. Default: 10.")] = None,
    compare: Annotated[str | None, typer.Option(help="Show others beside it: pca,gaussian.")] = None,
    save: Annotated[Path | None, typer.Option(help="Write the chosen spec, for --spec.")] = None,
    as_json: AsJson = False,
    kind: FamilyFlags,
    service: ServiceFlags,
    reading: ReadFlags,
) -> None:
    """The smallest output_dim that meets a target on your vectors. Runs here unless a service is given.

    Exits with 1 if the target is not met.
    """
    from isosketch.analysis import calibration
    from isosketch.cli import documents, jobs, views
    from isosketch.formats.atomic import check_output
    from isosketch.models import dimension

    _either(recall=recall, eps=eps)
    asked = given(recall=recall, eps=eps, neighbors=neighbors, compare=compare) | kind.given()
    options = dimension.CalibrateOptions.parse(asked)
    if save:
        check_output(save, [sample])
    with jobs.sample_of(sample, reading) as drawn, terminal.progress("Calibrating"):
        if service.url:
            with service.connect() as client:
                result = client.calibrate(drawn.rows, **asked)
        else:
            result = calibration.calibrate(drawn.rows, options)
    if result.measured:
        result = result.model_copy(update={"measured": result.measured.renumbered(drawn.numbers)})
    if save and result.spec:
        documents.write_json(save, result.spec, [sample])
    if as_json:
        terminal.print_json(result.to_dict())
    else:
        views.show_calibration(result)
    if not result.met:
        raise typer.Exit(1)
