"""``isosketch certify`` and ``verify``."""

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
from isosketch.errors import InvalidOption, VerificationFailed

app = typer.Typer()


@app.command()
@grouped
def certify(
    vectors: Annotated[Path, typer.Argument(help="A file of vectors, of any size.")],
    *,
    save: Annotated[Path | None, typer.Option(help="Write the certificate here.")] = None,
    as_json: AsJson = False,
    choice: ProjectionFlags,
    service: ServiceFlags,
    measuring: MeasureFlags,
    signed: Signed = None,
    reading: ReadFlags,
) -> None:
    """Measure what a projection does to the distances in a whole file. Exits with 1 if --eps is violated."""
    from isosketch.cli import documents, jobs, views
    from isosketch.formats.atomic import check_output
    from isosketch.models.certificate import CertifyOptions

    options = CertifyOptions.parse(measuring.given())
    inputs = [vectors, *([choice.spec] if choice.spec else [])]
    folder = check_output(save, inputs).parent if save else None
    with (
        jobs.open_job(vectors, choice, service, reading, carry=False) as job,
        jobs.FileCertifier(job, options, signed, folder) as certifier,
    ):
        for chunk, sketches in job.sketches("ReadFlags", here=True):
            certifier.add(chunk, sketches)
        certificate = certifier.finish()
    if save:
        documents.write_json(save, certificate.to_dict(), inputs)
    if as_json:
        terminal.print_json(certificate.to_dict())
    else:
        views.show_certificate(certificate)
    if certificate.verdict == "violated":
        raise typer.Exit(1)


@app.command()
@grouped
def verify(
    cert: Annotated[Path, typer.Argument(help="A certificate, an answer that holds one, or its JWS.")],
    vectors: Annotated[
        Path | None, typer.Argument(help="The certified vectors: recompute the digests and figures.")
    ] = None,
    *,
    keys: Annotated[
        Path | None,
        typer.Option(help="The public keys that you trust, as a JWK set. Default: those at --url."),
    ] = None,
    no_signature: Annotated[
        bool, typer.Option("--no-signature", help="Trust no issuer; check against the vectors alone.")
    ] = False,
    spec: Annotated[
        Path | None, typer.Option(help="For a stored matrix: the file that `show --save` writes.")
    ] = None,
    as_json: AsJson = False,
    service: ServiceFlags,
    reading: ReadFlags,
) -> None:
    """Check who signed a certificate and, given the vectors, that it is true of them.

    Exits with 1 if anything differs, and also if the certificate is genuine but violated.
    """
    from isosketch.certificates.recompute import verify_vectors
    from isosketch.certificates.signature import read_certificate, verify_signature
    from isosketch.cli import documents, jobs, views

    if no_signature and (vectors is None or keys is not None):
        raise InvalidOption("--no-signature needs VECTORS, and no --keys")
    if vectors is None and (unused := [*reading.given(), *(["spec"] if spec else [])]):
        raise InvalidOption(f"{flags(unused)}: there are no VECTORS to read")
    document = documents.read_bytes(cert)
    try:
        certificate = read_certificate(document)
        if not no_signature:
            _require_issuer(certificate.jws is not None, keys is not None or bool(service.url))
            if keys is not None:
                verify_signature(certificate, documents.read_json(keys))
            else:
                with service.connect() as client:
                    verify_signature(certificate, client.public_keys())
        if vectors is not None:
            parts = documents.read_projector(spec).parts if spec else {}
            for stage in (certificate.spec, *certificate.stages):
                if "matrix" in stage and str(stage["matrix"]) not in parts:
                    raise InvalidOption(
                        f"the projection has a stored matrix, which a certificate does not hold. Give --spec "
                        f"the file from `isosketch show {certificate.projection_id} --save FILE`"
                    )
            input_dim = certificate.spec.get("input_dim")
            with reading.open(vectors, input_dim if isinstance(input_dim, int) else None) as source:
                verify_vectors(
                    certificate, (chunk.vectors for chunk in jobs.chunks(source, "Checking")), parts
                )
    except VerificationFailed as error:
        if as_json:
            terminal.print_json({"verified": False, "detail": error.detail})
        raise

    if as_json:
        checked = {"signature_checked": not no_signature, "vectors_checked": vectors is not None}
        subject = certificate.model_dump(include={"id", "projection_id", "n_vectors", "eps", "verdict"})
        terminal.print_json({"verified": True} | checked | subject)
    else:
        views.show_certificate(certificate)
        terminal.say()
        terminal.facts(
            [
                (
                    "signature",
                    "not checked" if no_signature else f"valid, by a key of {keys or 'the service'}",
                ),
                ("vectors", f"{vectors} gives these digests and figures" if vectors else "not checked"),
            ]
        )
    if certificate.verdict == "violated":
        raise VerificationFailed("the certificate passed its checks, and its verdict is violated")


def _require_issuer(signed: bool, has_keys: bool) -> None:
    if not signed:
        raise VerificationFailed(
            "the certificate is not signed. To check it against VECTORS alone, add --no-signature"
        )
    if not has_keys:
        raise InvalidOption("say whom you trust: --keys FILE, saved from /.well-known/jwks.json, or --url")
