"""``isosketch create``, ``list`` and ``show``: a service's projections."""

import re
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from isosketch.cli import options, terminal
from isosketch.cli.options import argument, flags, given, grouped, option
from isosketch.errors import Conflict, InvalidOption

if TYPE_CHECKING:
    from isosketch.client import Client, Name, Projection

app = typer.Typer()


@app.command()
@grouped
def create(
    *,
    input_dim: Annotated[int | None, option("The width of the vectors.")] = None,
    n_points: Annotated[int | None, option("The corpus's size. With --eps, it sets output_dim.")] = None,
    eps: Annotated[float | None, option("Prove that squared distances stay within 1 ± eps.")] = None,
    delta: options.Delta = None,
    stage: Annotated[list[str] | None, option("A stage of a chain. Repeat for each.", metavar="REF")] = None,
    spec: Annotated[Path | None, option("A JSON file with a spec, as from `calibrate --save`.")] = None,
    name: Annotated[str | None, option("Point this name at the projection.")] = None,
    move: Annotated[bool, option("Move the name if it points at another projection.", "--move")] = False,
    as_json: options.AsJson = False,
    spec_flags: options.SpecFlags,
    service: options.ServiceFlags,
) -> None:
    """Store a projection in a service. The same spec always gets the same id."""
    from isosketch.cli import documents

    target = given(n_points=n_points, eps=eps, delta=delta)
    fields = spec_flags.given() | given(input_dim=input_dim, stages=stage or None)
    if spec is not None and (fields or target):
        others = flags([*spec_flags.given(), *given(input_dim=input_dim, stage=stage or None), *target])
        raise InvalidOption(f"--spec already fixes the projection; leave out {others}")
    has_dimensions = input_dim is not None and (target or spec_flags.has_output_dim)
    if spec is None and not stage and not has_dimensions:
        raise InvalidOption("give --input-dim with --output-dim, or with --n-points and --eps")
    if move and name is None:
        raise InvalidOption("--move needs --name")
    with service.connect() as client:
        projection = client.create(documents.read_json(spec) if spec else fields, target=target or None)
        named = None if name is None else _set_name(client, name, projection, move)
    _print_projection(projection, named, as_json)


def _set_name(client: "Client", name: str, projection: "Projection", move: bool) -> "Name":
    try:
        return client.set_name(name, projection, expected_version=None if move else 0)
    except Conflict:
        current = client.get_name(name)
        if current.projection_id == projection.id:
            return current
        raise Conflict(
            f"{projection.id} is stored, but the name {name} points at {current.projection_id}. Sketches "
            "from the two cannot be compared. To move the name anyway, add --move"
        ) from None


def _print_projection(projection: "Projection", name: "Name | None", as_json: bool) -> None:
    from isosketch.cli import views

    if as_json:
        terminal.print_json(projection.to_dict() | given(name=name and name.to_dict()))
    else:
        views.show_projection(projection, name)


@app.command("list")
@grouped
def list_projections(*, as_json: options.AsJson = False, service: options.ServiceFlags) -> None:
    """List the projections that you may use, oldest first, with the names that point at them."""
    from isosketch.cli import views

    with service.connect() as client:
        projections = sorted(client.projections(), key=lambda projection: projection.created_at)
        names = client.names()
    if as_json:
        document = {"projections": [item.to_dict() for item in projections]}
        terminal.print_json(document | {"names": [name.to_dict() for name in names]})
    elif not projections:
        terminal.note("There are no projections yet. `isosketch create` makes one.")
    else:
        teams = {projection.team for projection in projections} | {name.team for name in names}
        labels: dict[str, list[str]] = defaultdict(list)
        for name in names:
            prefix = f"{name.team}:" if len(teams) > 1 else ""
            labels[name.projection_id].append(f"{prefix}{name.name}@{name.version}")
        rows = [(item.id, views.outline(item.spec), " ".join(labels[item.id])) for item in projections]
        terminal.table(["id", "projection", "names"], rows)


@app.command()
@grouped
def show(
    ref: Annotated[str, argument("A projection's id, name or name@3, or a certificate's id.")],
    *,
    save: Annotated[Path | None, option("Write the certificate, or a complete file for --spec.")] = None,
    as_json: options.AsJson = False,
    service: options.ServiceFlags,
) -> None:
    """Show a projection, a name's history or a stored certificate."""
    from isosketch.cli import documents, views

    with service.connect() as client:
        if re.fullmatch("crt_[0-9a-f]{32}", ref):
            certificate = client.certificate(ref)
            if save:
                documents.write_json(save, certificate.to_dict())
            views.print_result(certificate, views.show_certificate, as_json)
            return
        projection = client.get(ref)
        name = None if ref == projection.id else client.get_name(ref.partition("@")[0])
        if save:
            documents.write_json(save, documents.spec_document(client.local(projection)))
    _print_projection(projection, name, as_json)
