"""``isosketch create``, ``list`` and ``show``: a service's projections."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from isosketch.cli import terminal
from isosketch.cli.options import AsJson, ServiceFlags, SpecFlags, flags, given, grouped
from isosketch.errors import Conflict, InvalidOption

if TYPE_CHECKING:
    from isosketch.client import Client, Name, Projection

app = typer.Typer()


@app.command()
@grouped
def create(
    *,
    input_dim: Annotated[int | None, typer.Option(help="The width of the vectors.")] = None,
    n_points: Annotated[
        int | None, typer.Option(help="With --eps, in place of --output-dim: the size of the corpus.")
    ] = None,
    eps: Annotated[float | None, typer.Option(help="Prove squared distances within 1 ± eps.")] = None,
    delta: Annotated[float | None, typer.Option(help="Allowed failure probability. Default: 0.01.")] = None,
    stage: Annotated[
        list[str] | None, typer.Option(help="Chain these projections; give it once for each.", metavar="REF")
    ] = None,
    spec: Annotated[Path | None, typer.Option(help="A JSON file with a spec, as calibrate writes.")] = None,
    name: Annotated[str | None, typer.Option(help="Point this name at the projection.")] = None,
    move: Annotated[bool, typer.Option("--move", help="Even if the name points at another one.")] = False,
    as_json: AsJson = False,
    shape: SpecFlags,
    service: ServiceFlags,
) -> None:
    """Store a projection in a service. The same spec always gets the same id."""
    from isosketch.cli import documents, views

    target = given(n_points=n_points, eps=eps, delta=delta)
    fields = shape.given() | given(input_dim=input_dim, stages=stage or None)
    if spec is not None and (fields or target):
        others = flags([*fields, *target]).replace("--stages", "--stage")
        raise InvalidOption(f"--spec already fixes the projection; leave out {others}")
    if spec is None and not stage and (input_dim is None or not (target or shape.output_dim is not None)):
        raise InvalidOption("give --input-dim with --output-dim, or with --n-points and --eps")
    if move and name is None:
        raise InvalidOption("--move needs --name")
    with service.connect() as client:
        projection = client.create(documents.read_json(spec) if spec else fields, target=target or None)
        named = None if name is None else _point(client, name, projection, move)
    if as_json:
        terminal.print_json(_document(projection, named))
    else:
        views.show_projection(projection, named)


def _point(client: "Client", name: str, projection: "Projection", move: bool) -> "Name":
    try:
        return client.set_name(name, projection, expected_version=None if move else 0)
    except Conflict:
        current = client.get_name(name)
        if current.projection_id == projection.id:
            return current
        raise Conflict(
            f"{projection.id} is stored, but the name {name} points at {current.projection_id}, and sketches "
            "of the two cannot be compared. Add --move to move it"
        ) from None


def _document(projection: "Projection", name: "Name | None") -> dict[str, Any]:
    return projection.to_dict() | ({"name": name.to_dict()} if name else {})


@app.command("list")
@grouped
def list_projections(*, as_json: AsJson = False, service: ServiceFlags) -> None:
    """List the projections that you may use, oldest first, with the names that point at them."""
    from isosketch.cli import views

    with service.connect() as client:
        projections = sorted(client.projections(), key=lambda projection: projection.created_at)
        names = client.names()
    if as_json:
        terminal.print_json(
            {
                "projections": [item.to_dict() for item in projections],
                "names": [item.to_dict() for item in names],
            }
        )
    elif not projections:
        terminal.note("There are no projections yet; `isosketch create` makes one.")
    else:
        teams = {projection.team for projection in projections} | {name.team for name in names}
        pointing: dict[str, list[str]] = {}
        for name in names:
            label = f"{name.team}:" * (len(teams) > 1) + f"{name.name}@{name.version}"
            pointing.setdefault(name.projection_id, []).append(label)
        terminal.table(
            ["id", "projection", "names"],
            [
                (item.id, views.outline(item.spec), " ".join(pointing.get(item.id, ())))
                for item in projections
            ],
        )


@app.command()
@grouped
def show(
    ref: Annotated[
        str, typer.Argument(help="A projection's id, name or name@version, or a certificate's id.")
    ],
    *,
    save: Annotated[
        Path | None,
        typer.Option(help="Write a file for --spec, with any stages and matrices; or the certificate."),
    ] = None,
    as_json: AsJson = False,
    service: ServiceFlags,
) -> None:
    """Show a projection, a name's history or a stored certificate."""
    import re

    from isosketch.cli import documents, views

    with service.connect() as client:
        if re.fullmatch("crt_[0-9a-f]{32}", ref):
            certificate = client.certificate(ref)
            if save:
                documents.write_json(save, certificate.to_dict())
            return (
                terminal.print_json(certificate.to_dict()) if as_json else views.show_certificate(certificate)
            )
        projection = client.get(ref)
        name = None if ref == projection.id else client.get_name(ref.partition("@")[0])
        if save:
            documents.write_json(save, documents.spec_document(client.local(projection)))
    return (
        terminal.print_json(_document(projection, name))
        if as_json
        else views.show_projection(projection, name)
    )
