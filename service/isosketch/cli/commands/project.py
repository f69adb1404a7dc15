"""``isosketch project``: a file of vectors to a file of sketches."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from isosketch.cli import options, terminal
from isosketch.cli.options import argument, flags, given, grouped, option
from isosketch.errors import InvalidOption

app = typer.Typer()


@app.command()
@grouped
def project(
    source: Annotated[Path, argument("The file of vectors.", metavar="IN")],
    target: Annotated[Path, argument("The file for the sketches and IN's other columns.", metavar="OUT")],
    *,
    output_format: Annotated[str | None, option(options.FORMAT_HELP)] = None,
    local: Annotated[bool, option("Run --projection here, and upload no vector.", "--local")] = False,
    certify: Annotated[
        Path | None, option("Also write a certificate to this file.", rich_help_panel="Certificate")
    ] = None,
    as_json: options.AsJson = False,
    choice: options.ProjectionFlags,
    service: options.ServiceFlags,
    measuring: options.MeasureFlags,
    signed: options.Signed = None,
    reading: options.ReadFlags,
) -> None:
    """Sketch a file of vectors, of any size.

    Choose the projection with --projection REF, with --spec FILE, or with --output-dim and --seed.
    OUT appears only when it is complete. Exits with 1 if the certificate is violated.
    """
    from isosketch.cli import documents, jobs, views
    from isosketch.cli.certifier import FileCertifier
    from isosketch.formats.atomic import check_output
    from isosketch.formats.files import open_output

    measure = measuring.request()
    inputs = [source, choice.spec] if choice.spec else [source]
    written = check_output(target, inputs)
    if certify is None and (unused := [*measuring.given(), *given(signed=signed)]):
        raise InvalidOption(f"{flags(unused)}: there is no certificate without --certify FILE")
    if certify is not None:
        if check_output(certify, inputs) == written:
            raise InvalidOption(f"the certificate and the sketches would both be {target}")
        check_output(certify, [target])  # Refuse a hard link to OUT before the work, not after it.
    if local and signed:
        raise InvalidOption("--signed sends the vectors to the service, so it cannot be used with --local")

    certificate = None
    with ExitStack() as stack:
        job = stack.enter_context(jobs.open_job(source, choice, service, reading, carry=True))
        spec = job.spec
        for warning in spec.warnings:
            terminal.note(f"Warning: {warning}")
        certifier = certify and stack.enter_context(
            FileCertifier(job, measure, False if local else signed, written.parent)
        )
        output = stack.enter_context(
            open_output(target, spec.codec, inputs=inputs, file_format=output_format)
        )
        for chunk in job.dataset.chunks("Projecting"):
            sketches = job.project(chunk, local)
            output.write(sketches, chunk.columns)
            if certifier:
                certifier.add(chunk, sketches)
        if certifier:
            certifier.end_shard()
            certificate = certifier.finish()
    if certify and certificate:
        documents.write_json(certify, certificate.to_dict(), [*inputs, target])

    if not output.n_rows:
        terminal.note("Warning: the input has no rows.")
    if output.dropped:
        terminal.note(
            f"Left out of {target}: {', '.join(output.dropped)}. The rows keep their order. "
            "Parquet, CSV and JSON Lines can hold other columns."
        )
    if job.dataset.skipped:
        terminal.note(
            f"Left out of {target}: {', '.join(job.dataset.skipped)}. The rows keep their order. An array is "
            "kept only if it has one value for each row and is not pickled. Save text with .astype(str)."
        )
    if as_json:
        summary = {"projection_id": spec.id, "spec": spec.to_dict(), "n_vectors": output.n_rows}
        summary |= {"columns": output.names, "left_out": [*output.dropped, *job.dataset.skipped]}
        terminal.print_json(summary | {"certificate": certificate and certificate.to_dict()})
    else:
        columns = f", with {', '.join(output.names)}" if output.names else ""
        terminal.say(f"Wrote {output.n_rows:,} sketches to {target}{columns}")
        if certificate:
            views.show_certificate(certificate)
        else:
            terminal.say(f"Projection {spec.id} ({views.outline(spec.to_dict())})")
    if certificate and certificate.verdict == "violated":
        raise typer.Exit(1)
