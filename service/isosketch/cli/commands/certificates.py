"""``isosketch certify`` and ``verify``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from isosketch.cli import options, terminal
from isosketch.cli.options import argument, flags, given, grouped, option
from isosketch.errors import InvalidOption, VerificationFailed

if TYPE_CHECKING:
    from isosketch.models.certificate import Certificate

app = typer.Typer()


@app.command()
@grouped
@options.threaded
def certify(
    vectors: Annotated[Path, argument("A file or a folder of vectors, of any size.")],
    *,
    save: Annotated[Path | None, option("Write the certificate to this file.")] = None,
    as_json: options.AsJson = False,
    choice: options.ProjectionFlags,
    service: options.ServiceFlags,
    measuring: options.MeasureFlags,
    signed: options.Signed = None,
    reading: options.ReadFlags,
) -> None:
    """Measure how a projection changes the distances in a dataset. Exits with 1 on a violation."""
    from isosketch.cli import documents, jobs, views
    from isosketch.cli.certifier import FileCertifier
    from isosketch.formats.atomic import check_output

    measure = measuring.request()
    inputs = [vectors, choice.spec] if choice.spec else [vectors]
    folder = check_output(save, inputs).parent if save else None
    with (
        jobs.open_job(vectors, choice, service, reading, carry=False) as job,
        FileCertifier(job, measure, signed, folder) as certifier,
    ):
        for _, chunks in job.dataset.by_shard("Reading"):
            for chunk in chunks:
                certifier.add(chunk, job.project(chunk, local=True))
            certifier.end_shard()
        certificate = certifier.finish()
    if save:
        documents.write_json(save, certificate.to_dict(), inputs)
    views.print_result(certificate, views.show_certificate, as_json)
    if certificate.verdict == "violated":
        raise typer.Exit(1)


@app.command()
@grouped
@options.threaded
def verify(
    cert: Annotated[Path, argument("A certificate, a response that holds one, or its JWS.")],
    vectors: Annotated[Path | None, argument("The certified vectors, to recompute the figures.")] = None,
    *,
    keys: Annotated[Path | None, option("The JWK set that you trust. Default: the keys at --url.")] = None,
    no_signature: Annotated[bool, option("Check only against the vectors.", "--no-signature")] = False,
    spec: Annotated[Path | None, option("For a stored matrix: the file that `show --save` wrote.")] = None,
    as_json: options.AsJson = False,
    service: options.ServiceFlags,
    reading: options.ReadFlags,
) -> None:
    """Check who signed a certificate. Given the vectors, also check its figures against them.

    Exits with 1 if anything differs, and also if the certificate is genuine but violated.
    """
    from isosketch.certificates.corrections import corrections
    from isosketch.certificates.signature import read_certificate
    from isosketch.cli import documents, views

    if no_signature and (vectors is None or keys is not None):
        raise InvalidOption("--no-signature needs VECTORS, and cannot be combined with --keys")
    if vectors is None and (unused := [*reading.given(), *given(spec=spec)]):
        raise InvalidOption(f"{flags(unused)}: there are no VECTORS to read")
    try:
        certificate = read_certificate(documents.read_bytes(cert))
        if not no_signature:
            _check_signature(certificate, keys, service)
        notes = corrections(certificate)
        if vectors is not None:
            notes += _check_vectors(certificate, vectors, spec, reading)
    except VerificationFailed as error:
        if as_json:
            terminal.print_json({"verified": False, "detail": error.detail})
        raise

    if as_json:
        checked = {"signature_checked": not no_signature, "vectors_checked": vectors is not None}
        subject = certificate.model_dump(include={"id", "projection_id", "n_vectors", "eps", "verdict"})
        terminal.print_json({"verified": True} | checked | subject | {"notes": notes})
    else:
        views.show_certificate(certificate)
        terminal.say()
        signature = "not checked" if no_signature else f"valid, by a key of {keys or 'the service'}"
        figures = f"{vectors} gives these digests and figures" if vectors else "not checked"
        terminal.facts([("signature", signature), ("vectors", figures)])
        for note in notes:
            terminal.say(f"Note: {note}")
    if certificate.verdict == "violated":
        raise VerificationFailed("the certificate passed its checks, but its verdict is violated")


def _check_signature(certificate: "Certificate", keys: Path | None, service: options.ServiceFlags) -> None:
    from isosketch.certificates.signature import verify_signature
    from isosketch.cli import documents

    if certificate.jws is None:
        raise VerificationFailed("the certificate is not signed. Add --no-signature to check only VECTORS")
    if keys is not None:
        verify_signature(certificate, documents.read_json(keys))
    elif service.url:
        with service.connect() as client:
            verify_signature(certificate, client.public_keys())
    else:
        raise InvalidOption("say whom you trust: give --url, or --keys with a saved /.well-known/jwks.json")


def _check_vectors(
    certificate: "Certificate", vectors: Path, spec: Path | None, reading: options.ReadFlags
) -> list[str]:
    from isosketch.certificates.recompute import verify_vectors
    from isosketch.cli import documents
    from isosketch.cli.datasets import open_dataset

    parts = documents.read_projector(spec).parts if spec else {}
    specs = certificate.spec, *certificate.stages
    if any("matrix" in fields and str(fields["matrix"]) not in parts for fields in specs):
        raise InvalidOption(
            "the projection has a stored matrix, which a certificate does not hold. "
            f"Run `isosketch show {certificate.projection_id} --save FILE`, and then add --spec FILE"
        )
    input_dim = certificate.spec.get("input_dim")
    with open_dataset(vectors, reading, input_dim if isinstance(input_dim, int) else None) as dataset:
        try:
            return verify_vectors(certificate, (chunk.vectors for chunk in dataset.chunks("Checking")), parts)
        except VerificationFailed as error:
            # A certificate does not count rows without a vector, so its numbers may not be the dataset's.
            row = error.context.get("first_row")
            if not isinstance(row, int) or not dataset.is_folder or reading.on_missing:
                raise
            raise VerificationFailed(f"{error.detail}. They start in {dataset.find(row)[0].path}") from None
