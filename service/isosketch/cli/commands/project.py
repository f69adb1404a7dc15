"""``isosketch project``: a file, a folder or a stream of vectors to one of sketches."""

import sys
from contextlib import ExitStack, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from isosketch.cli import options, terminal
from isosketch.cli.options import argument, flags, given, grouped, option
from isosketch.errors import InvalidOption

if TYPE_CHECKING:
    from isosketch.cli.datasets import Dataset
    from isosketch.cli.projecting import Projecting
    from isosketch.models.certificate import Certificate

app = typer.Typer()


@app.command()
@grouped
@options.threaded
def project(
    source: Annotated[
        Path, argument("A file of vectors, a folder of shards, or - for a pipe.", metavar="IN")
    ],
    target: Annotated[
        Path, argument("The file, the folder or - for the sketches and IN's other columns.", metavar="OUT")
    ],
    *,
    output_format: Annotated[str | None, option(options.FORMAT_HELP)] = None,
    resume: Annotated[bool, option("For a folder: keep the shards that are finished.", "--resume")] = False,
    local: Annotated[bool, option("Run --projection here, and upload no vector.", "--local")] = False,
    certify: Annotated[
        Path | None, option("Also write a certificate to this file.", rich_help_panel="Certificate")
    ] = None,
    as_json: options.AsJson = False,
    writing: options.WriteFlags,
    choice: options.ProjectionFlags,
    service: options.ServiceFlags,
    measuring: options.MeasureFlags,
    signed: options.Signed = None,
    reading: options.ReadFlags,
) -> None:
    """Sketch a file, a folder or a stream of vectors, of any size.

    Choose the projection with --projection REF, with --spec FILE, or with --output-dim and --seed.
    A file or a shard appears only when it is complete. Exits with 1 if the certificate is violated.
    """
    from isosketch.cli import documents, jobs
    from isosketch.cli.datasets import is_folder, is_stream
    from isosketch.cli.output_folder import name_outputs, open_output_folder
    from isosketch.cli.projecting import Projecting

    measure = measuring.request() if certify else None
    to_folder = is_folder(source) and not is_stream(target)
    # Standard input may be redirected from the very file that OUT names.
    inputs = [Path("/dev/stdin") if is_stream(source) else source, *([choice.spec] if choice.spec else [])]
    scratch_folder = _check_places(source, target, certify, inputs, to_folder)
    if certify is None and (unused := [*measuring.given(), *given(signed=signed)]):
        raise InvalidOption(f"{flags(unused)}: there is no certificate without --certify FILE")
    if local and signed:
        raise InvalidOption("--signed sends the vectors to the service, so it cannot be used with --local")
    if resume and not to_folder:
        raise InvalidOption("--resume needs a folder as IN and as OUT; a single file is written whole")

    with ExitStack() as stack:
        job = stack.enter_context(jobs.open_job(source, choice, service, reading, carry=True))
        for warning in job.spec.warnings:
            terminal.note(f"Warning: {warning}")
        if to_folder:
            output_format = _shard_format(job.dataset, target, output_format)
            names = name_outputs(job.dataset.shards, output_format)
            settings = reading.given() | writing.given() | {"output_format": output_format}
            folder = stack.enter_context(
                open_output_folder(target, set(names.values()), job.spec.id, settings, resume)
            )
        certifier = None
        if measure:
            from isosketch.cli.certifier import FileCertifier

            certifier = stack.enter_context(
                FileCertifier(job, measure, False if local else signed, scratch_folder)
            )
        run = Projecting(job, local, output_format, writing.options(reading), inputs)
        if to_folder:
            run.to_folder(folder, names, certifier)
        else:
            stack.enter_context(run.to_file(target, certifier))
        certificate = certifier.finish() if certifier else None
    if certify and certificate:
        documents.write_json(certify, certificate.to_dict(), [*inputs, target])

    where = "standard output" if is_stream(target) else str(target)
    _print_notes(run, where, to_folder)
    # Nothing but the sketches may go into a pipe.
    with redirect_stdout(sys.stderr if is_stream(target) else sys.stdout):
        _print_summary(run, where, to_folder, certificate, as_json)
    if certificate and certificate.verdict == "violated":
        raise typer.Exit(1)


def _check_places(
    source: Path, target: Path, certify: Path | None, inputs: list[Path], to_folder: bool
) -> Path | None:
    """Refuse an output that would harm an input or another output. Returns a folder for scratch files."""
    from isosketch.cli.datasets import is_folder, is_hidden, is_stream
    from isosketch.formats.atomic import check_output

    def would_read(folder: Path, path: Path) -> bool:
        folder, path = folder.resolve(), path.resolve()
        return path.is_relative_to(folder) and not any(map(is_hidden, path.relative_to(folder).parts))

    scratch_folder = None
    if to_folder:
        if would_read(source, target) or would_read(target, source):
            raise InvalidOption(f"the folders {source} and {target} cannot be inside each other")
        scratch_folder = target
    elif not is_stream(target):
        scratch_folder = check_output(target, inputs).parent
    if certify is not None:
        if certify.resolve() == target.resolve():
            raise InvalidOption(f"the certificate and the sketches would both be {target}")
        for folder in source, target:
            if (to_folder or is_folder(folder)) and would_read(folder, certify):
                raise InvalidOption(
                    f"{certify} would be taken for a shard of {folder}; "
                    "put it elsewhere, or start its name with an underscore"
                )
        if not (to_folder and certify.resolve().parent == target.resolve()):
            # This also refuses a hard link to OUT before the work, not after it.
            check_output(certify, [*inputs, target])
    return scratch_folder


def _shard_format(dataset: "Dataset", target: Path, asked: str | None) -> str:
    """The format that the flag gives, or else the extension of OUT, or else the input."""
    from isosketch.formats.files import format_of, output_format

    own = dataset.reading.input_format or dataset.shards[0].extension
    return output_format(asked or format_of(target.suffix) or format_of(own) or own)


def _print_notes(run: "Projecting", where: str, to_folder: bool) -> None:
    dataset, written = run.job.dataset, run.written
    if not written.n_rows:
        terminal.note("Warning: the input has no rows.")
    for note in written.notes:
        terminal.note(note)
    if written.dropped:
        terminal.note(
            f"Left out of {where}: {', '.join(written.dropped)}. The rows keep their order. "
            "Parquet, CSV and JSON Lines can hold other columns."
        )
    if dataset.skipped:
        terminal.note(
            f"Left out of {where}: {', '.join(dataset.skipped)}. The rows keep their order. An array is "
            "kept only if it has one value for each row and is not pickled. Save text with .astype(str)."
        )
    if not to_folder and any("=" in shard.name.rpartition("/")[0] for shard in dataset.shards):
        terminal.note(f"Left out of {where}: the values in the names of partition folders.")


def _print_summary(
    run: "Projecting", where: str, to_folder: bool, certificate: "Certificate | None", as_json: bool
) -> None:
    from isosketch.formats.reading import counted

    spec, dataset, written = run.job.spec, run.job.dataset, run.written
    if as_json:
        summary = {"projection_id": spec.id, "spec": spec.to_dict(), "n_vectors": written.n_rows}
        summary |= {"columns": list(written.names), "left_out": [*written.dropped, *dataset.skipped]}
        if to_folder:
            summary |= {"n_shards": len(dataset.shards), "n_resumed_shards": written.n_resumed_shards}
        terminal.print_json(summary | {"certificate": certificate and certificate.to_dict()})
        return
    sketches = "1 sketch" if written.n_rows == 1 else f"{written.n_rows:,} sketches"
    columns = f", with {', '.join(written.names)}" if written.names else ""
    terminal.say(f"Wrote {sketches} to {where}{columns}")
    if to_folder:
        resumed = f" Already finished: {written.n_resumed_shards}." if written.n_resumed_shards else ""
        terminal.say(f"The folder has {counted(len(dataset.shards), 'shard')}.{resumed}")
    if certificate:
        from isosketch.cli import views

        views.show_certificate(certificate)
    else:
        terminal.say(f"Projection {spec.id} ({terminal.outline(spec.to_dict())})")
