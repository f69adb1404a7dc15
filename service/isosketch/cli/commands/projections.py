"""``isosketch create``, ``fit``, ``list``, ``show``, ``share`` and ``retire``: a service's projections."""

import os
import re
import sys
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from isosketch.cli import options, terminal
from isosketch.cli.options import argument, flags, given, grouped, option
from isosketch.errors import Conflict, InvalidOption, NotFound, Retired, VerificationFailed, quote

if TYPE_CHECKING:
    from isosketch.client import Client, Name, Projection
    from isosketch.models.certificate import Certificate

app = typer.Typer()

NewName = Annotated[str | None, option("Point this name at the projection.")]
Move = Annotated[bool, option("Move the name if it points at another projection.", "--move")]


@app.command()
@grouped
def create(
    *,
    input_dim: Annotated[int | None, option("The width of the vectors.")] = None,
    n_points: Annotated[int | None, option("The corpus's size. With --eps, it sets output_dim.")] = None,
    eps: Annotated[float | None, option("Prove that distances stay within 1 ± eps.")] = None,
    delta: options.Delta = None,
    distances: Annotated[
        Literal["squared", "plain"] | None, option("The distances that eps bounds. Default: squared.")
    ] = None,
    stage: Annotated[list[str] | None, option("A stage of a chain. Repeat for each.", metavar="REF")] = None,
    spec: Annotated[Path | None, option("A JSON file with a spec, as from `calibrate --save`.")] = None,
    name: NewName = None,
    move: Move = False,
    as_json: options.AsJson = False,
    spec_flags: options.SpecFlags,
    service: options.ServiceFlags,
) -> None:
    """Store a projection in a service. The same spec always gets the same id."""
    from isosketch.cli import documents

    target = given(n_points=n_points, eps=eps, delta=delta, distances=distances)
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


_METHOD_HELP = "pca and whiten fit a matrix to a sample. import stores the rows as the matrix."
_GIVEN_HELP = "For whiten: what the rows are. Default: sample."


@app.command()
@grouped
def fit(
    rows: Annotated[Path, argument("A file or a folder of vectors, or a file with a matrix.")],
    *,
    method: Annotated[Literal["pca", "whiten", "import"], option(_METHOD_HELP)],
    output_dim: Annotated[int | None, option("How many directions to keep. pca needs it.")] = None,
    centered: Annotated[bool | None, option("For pca: subtract the mean. Not for cosine search.")] = None,
    rows_are: Annotated[Literal["sample", "covariance"] | None, option(_GIVEN_HELP, "--given")] = None,
    shrinkage: Annotated[float | None, option("For whiten: how much to regularise, from 0 to 1.")] = None,
    mean: Annotated[Path | None, option("For a matrix: a file with one vector to subtract.")] = None,
    metric: Annotated[Literal["euclidean", "cosine"] | None, option("Default: euclidean.")] = None,
    output_type: Annotated[options.OutputType | None, option("Default: float32.")] = None,
    int8_range: Annotated[float | None, option("For int8: the value that is stored as 127.")] = None,
    name: NewName = None,
    move: Move = False,
    as_json: options.AsJson = False,
    service: options.ServiceFlags,
    reading: options.ReadFlags,
) -> None:
    """Store a matrix of your own in a service, or one that is fitted to your vectors.

    If the vectors do not fit in one request, as many as fit are drawn at random.
    """
    from isosketch.cli import jobs
    from isosketch.models.operations import FitOptions

    asked = given(output_dim=output_dim, given=rows_are, shrinkage=shrinkage, metric=metric)
    asked |= given(centered=centered, output_type=output_type, int8_range=int8_range)
    from_sample = FitOptions.parse(asked | {"method": method}).from_sample
    if mean is not None:
        if from_sample:
            raise InvalidOption("--mean is for --method import or --given covariance; a sample has its own")
        asked["mean"] = options.read_one_vector(mean, "--mean")
    if move and name is None:
        raise InvalidOption("--move needs --name")
    with service.connect() as client:
        limits = client.info().limits

        def rows_to_send(width: int) -> int:
            # A matrix is sent whole. A sample leaves a kilobyte for the body's header.
            fitting = min(limits.max_rows, (limits.max_body_bytes - 1024) // (4 * width))
            return max(fitting, 2) if from_sample else sys.maxsize

        with jobs.sample_of(rows, reading, rows_to_send) as drawn, terminal.progress("Fitting"):
            projection = client.fit(method, drawn.rows, **asked)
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


def _usable_projections(client: "Client", names: "list[Name]") -> "list[Projection]":
    """Return the listed projections and those that only a shared name gives access to, oldest first."""
    found = {projection.id: projection for projection in client.projections()}
    for projection_id in {name.projection_id for name in names} - found.keys():
        with suppress(NotFound, Retired):
            found[projection_id] = client.get(projection_id)
    return sorted(found.values(), key=lambda projection: (projection.created_at, projection.id))


@app.command("list")
@grouped
def list_projections(
    *,
    certificates: Annotated[bool, option("List the stored certificates instead.", "--certificates")] = False,
    as_json: options.AsJson = False,
    service: options.ServiceFlags,
) -> None:
    """List the projections that you may use, oldest first, with the names that point at them."""
    from isosketch.cli import views

    with service.connect() as client:
        if certificates:
            views.show_stored_certificates(client.certificates(), as_json)
            return
        names = client.names()
        projections = _usable_projections(client, names)
        teams = {projection.team for projection in projections} | {name.team for name in names}
        with suppress(NotFound):  # A service of release 1.0.0 has no route for the status.
            teams.add(client.status().team)
    if as_json:
        document = {"projections": [item.to_dict() for item in projections]}
        terminal.print_json(document | {"names": [name.to_dict() for name in names]})
    elif not projections:
        terminal.note("There are no projections to use. `isosketch create` makes one.")
    else:
        labels: dict[str, list[str]] = defaultdict(list)
        for name in names:
            prefix = f"{name.team}:" if len(teams) > 1 else ""
            labels[name.projection_id].append(f"{prefix}{name.name}@{name.version}")
        rows = [(item.id, terminal.outline(item.spec), " ".join(labels[item.id])) for item in projections]
        terminal.table(["id", "projection", "names"], rows)


@app.command()
@grouped
def show(
    ref: Annotated[str, argument("A projection's id, name or name@3, or a certificate's id or file.")],
    *,
    save: Annotated[Path | None, option("Write the certificate, or a complete file for --spec.")] = None,
    report: Annotated[Path | None, option("Write the certificate's report, as one HTML page.")] = None,
    as_json: options.AsJson = False,
    service: options.ServiceFlags,
) -> None:
    """Show a projection, a name's history or a certificate. A saved certificate needs no service."""
    from isosketch.cli import documents

    if (certificate := _saved_certificate(ref)) is not None:
        _show_certificate(certificate, [Path(ref)], save, report, as_json)
        if certificate.jws:
            terminal.note("The signature was not checked. `isosketch verify` does that.")
        return
    with service.connect() as client:
        if re.fullmatch("crt_[0-9a-f]{32}", ref):
            _show_certificate(client.certificate(ref), [], save, report, as_json)
            return
        if report:
            raise InvalidOption(f"--report is for a certificate, and {quote(ref)} is not one's id or file")
        projection = client.get(ref)
        name = None if ref == projection.id else client.get_name(ref.partition("@")[0])
        if save:
            documents.write_json(save, documents.spec_document(client.local(projection)))
    _print_projection(projection, name, as_json)


def _saved_certificate(ref: str) -> "Certificate | None":
    """The certificate in the file ``ref``, or None if ``ref`` is to be looked up in the service."""
    from isosketch.certificates.signature import read_certificate
    from isosketch.cli import documents

    path, has_slash = Path(ref), "/" in ref or os.sep in ref
    # Unlike Path.is_file, this does not raise for a name that is too long.
    if not has_slash and not os.path.isfile(path):  # noqa: PTH113
        return None
    try:
        return read_certificate(documents.read_bytes(path))
    except (VerificationFailed, InvalidOption):
        # Another kind of file may happen to have the name of a projection.
        if has_slash or path.suffix.lower() in (".json", ".jws"):
            raise
        return None


def _show_certificate(
    certificate: "Certificate", inputs: list[Path], save: Path | None, report: Path | None, as_json: bool
) -> None:
    from isosketch.cli import documents, views
    from isosketch.formats.atomic import atomic_file

    if save:
        documents.write_json(save, certificate.to_dict(), inputs)
    if report:
        from isosketch.api.pages.report import render

        with atomic_file(report, [*inputs, save] if save else inputs) as file:
            file.write(render(certificate).encode())
    views.print_result(certificate, views.show_certificate, as_json)


@app.command()
@grouped
def share(
    ref: Annotated[str, argument("A name, with all its versions, or one projection by id or name@3.")],
    teams: Annotated[list[str] | None, argument("The teams that may use it, besides any that do.")] = None,
    *,
    remove: Annotated[bool, option("Stop sharing with these teams, or with all.", "--remove")] = False,
    as_json: options.AsJson = False,
    service: options.ServiceFlags,
) -> None:
    """Let other teams use a projection or a name. This needs the admin role."""
    from isosketch.models.spec_fields import PROJECTION_ID

    listed = {team for text in teams or [] for team in text.split(",")}
    if not listed and not remove:
        raise InvalidOption("give the teams to share with, or --remove to end all sharing")

    def changed(shared_with: list[str]) -> list[str]:
        if not remove:
            return sorted(listed.union(shared_with))
        if unknown := sorted(listed.difference(shared_with)):
            terminal.note(f"Warning: {ref} was not shared with {', '.join(unknown)}.")
        return sorted(set(shared_with) - listed)

    shared: Projection | Name
    with service.connect() as client:
        # Ending all sharing reads nothing first, so it also works on a retired projection.
        if re.fullmatch(PROJECTION_ID, ref) or "@" in ref:
            shared = client.share(ref, changed(client.get(ref).shared_with) if listed else [])
            their_ref = shared.id
        else:
            shared = client.share_name(ref, changed(client.get_name(ref).shared_with) if listed else [])
            their_ref = f"{shared.team}:{shared.name}"
    if as_json:
        terminal.print_json(shared.to_dict())
    else:
        terminal.say(f"{their_ref} is shared with {', '.join(shared.shared_with) or 'no other team'}.")


@app.command()
@grouped
def retire(
    ref: Annotated[str, argument("A projection's id, name or name@3.")],
    *,
    force: Annotated[bool, option("Retire it even if a name points at it. For admins.", "--force")] = False,
    as_json: options.AsJson = False,
    service: options.ServiceFlags,
) -> None:
    """Take a projection out of use. Creating it again from its spec brings it back."""
    from isosketch.models.spec_fields import PROJECTION_ID

    with service.connect() as client:
        projection_id = ref if re.fullmatch(PROJECTION_ID, ref) else client.get(ref).id
        try:
            client.retire(projection_id, force=force)
        except Conflict as error:
            if "name" not in error.context:
                raise
            problem = f"the name {error.context['name']} points at {projection_id}"
            raise Conflict(f"{problem}; move the name first, or add --force") from None
    if as_json:
        terminal.print_json({"id": projection_id, "retired": True})
    else:
        terminal.say(f"{projection_id} is retired.")
