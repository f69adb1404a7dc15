"""``isosketch project``: a file of vectors to a file of sketches."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from isosketch.cli import terminal
from isosketch.cli.options import (
    AsJson,
    MeasureFlags,
    ProjectionFlags,
    ReadFlags,
    ServiceFlags,
    Signed,
    flags,
    grouped,
)
from isosketch.errors import InvalidOption

app = typer.Typer()


@app.command()
@grouped
def project(
    source: Annotated[Path, typer.Argument(metavar="IN", help="The vectors.")],
    target: Annotated[Path, typer.Argument(metavar="OUT", help="The sketches, with IN's other columns.")],
    *,
    output_format: Annotated[
        str | None, typer.Option(help="Any input format; pgvector is for COPY. Default: by extension.")
    ] = None,
    local: Annotated[
        bool, typer.Option("--local", help="Fetch --projection and run it here: the same bytes, no upload.")
    ] = False,
    certify: Annotated[
        Path | None,
        typer.Option(help="Also write a certificate of the whole file here.", rich_help_panel="Certificate"),
    ] = None,
    as_json: AsJson = False,
    choice: ProjectionFlags,
    service: ServiceFlags,
    measuring: MeasureFlags,
    signed: Signed = None,
    reading: ReadFlags,
) -> None:
    """Sketch a file of any size: with --projection REF, --spec FILE, or --output-dim and --seed.

    OUT appears only when it is complete. Exits with 1 if the certificate is violated.
    """
    from isosketch.cli import documents, jobs, views
    from isosketch.formats.files import check_output, open_output
    from isosketch.models.certificate import CertifyOptions

    options = CertifyOptions.parse(measuring.given())
    inputs = [source, *([choice.spec] if choice.spec else [])]
    written = check_output(target, inputs)
    if certify is None and (unused := [*measuring.given(), *(["signed"] if signed is not None else [])]):
        raise InvalidOption(f"{flags(unused)}: there is no certificate without --certify FILE")
    if certify is not None and check_output(certify, inputs) == written:
        raise InvalidOption(f"the certificate and the sketches would both be {target}")
    if certify is not None:
        check_output(certify, [target])  # a hard link, which would be refused only after the work
    if local and signed:
        raise InvalidOption("--signed sends the vectors to the service, and --local keeps them here")

    certificate = None
    with ExitStack() as stack:
        job = stack.enter_context(jobs.open_job(source, choice, service, reading, carry=True))
        spec = job.spec
        for warning in spec.warnings:
            terminal.note(f"Warning: {warning}")
        certifier = certify and stack.enter_context(
            jobs.FileCertifier(job, options, False if local else signed, written.parent)
        )
        output = stack.enter_context(
            open_output(
                target,
                output_dim=spec.output_dim,
                output_type=spec.output_type,
                projection_id=spec.id,
                inputs=inputs,
                file_format=output_format,
            )
        )
        for chunk, sketches in job.sketches("Projecting", here=local):
            output.write(sketches, chunk.columns)
            if certifier:
                certifier.add(chunk, sketches)
        if certifier:
            certificate = certifier.finish()
    if certify and certificate:
        documents.write_json(certify, certificate.to_dict(), [*inputs, target])

    lost = [*output.dropped, *job.source.skipped]
    if output.dropped:
        terminal.note(
            f"Left out of {target}: {', '.join(output.dropped)}. Rows keep their order; "
            "Parquet, CSV and JSON Lines can hold other columns."
        )
    if job.source.skipped:
        terminal.note(
            f"Left out of {target}: {', '.join(job.source.skipped)}. Rows keep their order. An array is kept "
            "if it has one value for each row and is not pickled; save text with .astype(str)."
        )
    if as_json:
        summary = {"projection_id": spec.id, "spec": spec.to_dict(), "n_vectors": output.n_rows}
        summary |= {"columns": output.names, "left_out": lost}
        terminal.print_json(summary | {"certificate": certificate and certificate.to_dict()})
    else:
        terminal.say(f"Wrote {output.n_rows:,} sketches to {target}" + _with(output.names))
        if certificate:
            views.show_certificate(certificate)
        else:
            terminal.say(f"Projection {spec.id} ({views.outline(spec.to_dict())})")
    if certificate and certificate.verdict == "violated":
        raise typer.Exit(1)


def _with(columns: list[str]) -> str:
    return f", with {', '.join(columns)}" if columns else ""
