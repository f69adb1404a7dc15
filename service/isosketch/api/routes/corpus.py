"""The two routes of a spot check. They store nothing in between, so any replica can serve either."""

from typing import Annotated

from fastapi import APIRouter, Query
from starlette.responses import Response

from isosketch import wire
from isosketch.api import batches, openapi
from isosketch.api.context import RequestContext, Use
from isosketch.api.limits import costs
from isosketch.api.openapi import BODY_ERRORS, COMMON_ERRORS, REF_ERRORS
from isosketch.api.routes.certificates import CERTIFICATE_RESPONSE, StoreOption, store_certificate
from isosketch.api.schemas import Ref, json_response, parse_json
from isosketch.certificates import commitment as proofs
from isosketch.certificates import signature, spot_check
from isosketch.certificates.issue import certify_cost
from isosketch.errors import InvalidBatch, InvalidOption, MalformedBody, UnsupportedFormat
from isosketch.models.certificate import Certificate
from isosketch.models.certificate_2 import Certificate2
from isosketch.models.corpus import MAX_SHARDS, Challenge, Commitment, SignedCommitment
from isosketch.sketch.spec import Spec

router = APIRouter(
    prefix="/v1/projections/{ref}/corpus",
    tags=["certificates"],
    responses=COMMON_ERRORS | REF_ERRORS | BODY_ERRORS,
)

_MAX_COMMITMENT_BYTES = 160 * MAX_SHARDS
# Nanoseconds for each byte of a commitment, and for each drawn row with its proof.
_COMMITMENT_BYTE_WORK, _ROW_WORK = 400, 30_000
_COMMITMENT_COPIES = 20

_EXAMPLE = {"shards": [{"n_vectors": 1_000_000, "root": "ab" * 32}], "options": {"eps": 0.3}}
_ANSWER = (
    "One line of JSON, which is the commitment with the `sample_rows` and the `jws` of its challenge. Then "
    "each row of the challenge, followed by its Merkle inclusion path. docs/corpus.md defines the bytes."
)


@router.post(
    "/challenge", openapi_extra=openapi.json_body(Commitment, one_shard=_EXAMPLE), response_model=Challenge
)
async def challenge_corpus(context: Use, ref: Ref) -> Response:
    """Commit to a corpus of any size, and learn which of its rows to send for a certificate."""
    spec = (await batches.resolve(context, ref)).spec
    key = await context.state.signing_key()
    body = await _read(context, wire.JSON, min(_MAX_COMMITMENT_BYTES, context.settings.max_body_bytes))

    def challenge() -> Challenge:
        commitment = _within_limits(context, spec, parse_json(body, Commitment, InvalidOption))
        jws = spot_check.sign_commitment(spec, commitment, key)
        return Challenge(
            jws=jws, sample_rows=commitment.sample_rows, rows=spot_check.wanted_rows(jws, commitment)
        )

    work = costs.SIGNING_WORK + _COMMITMENT_BYTE_WORK * len(body)
    return json_response(await context.budget.run(challenge, work, _COMMITMENT_COPIES * len(body)))


@router.post(
    "/answer",
    openapi_extra={"requestBody": {"required": True, "content": {wire.RAW: openapi.binary(_ANSWER)}}},
    response_model=Certificate2,
    response_description="The certificate. The status is 200 for every verdict.",
    responses=openapi.statuses(409) | CERTIFICATE_RESPONSE,
)
async def answer_challenge(context: Use, ref: Ref, options: Annotated[StoreOption, Query()]) -> Response:
    """Send the drawn rows with their proofs. The service projects them, and signs for the whole corpus."""
    record = await batches.resolve(context, ref)
    body = await _read(context, wire.RAW, context.settings.max_body_bytes)
    key = await context.state.signing_key()
    line_end = body.find(b"\n", 0, _MAX_COMMITMENT_BYTES)
    if line_end < 0:
        raise MalformedBody("an answer must start with one line of JSON, which is the signed commitment")
    context.budget.reserve(_COMMITMENT_COPIES * line_end)

    def read_commitment() -> tuple[SignedCommitment, list[int]]:
        commitment = parse_json(body[:line_end], SignedCommitment, InvalidOption)
        spot_check.check_signed(record.spec, commitment, key)
        return commitment, spot_check.wanted_rows(commitment.jws, commitment)

    commitment_work = costs.SIGNING_WORK + _COMMITMENT_BYTE_WORK * line_end
    commitment, rows = await context.budget.run(read_commitment, commitment_work)
    context.log_fields["rows"] = len(rows)
    shards, form, proof_work = commitment.shards, commitment.input_form, _ROW_WORK * len(rows) + len(body)
    try:
        context.budget.reserve(2 * len(body))
        batch, paths = await context.budget.run(
            lambda: proofs.read_proofs(
                memoryview(body)[line_end + 1 :], shards, rows, form, record.spec.input_dim
            ),
            proof_work,
        )
        batches.reserve_response(context, len(rows), batches.sketch_shape(record.spec), None)
        projector = await batches.get_projector(context, record)
        work, nbytes = certify_cost(projector, batch, commitment.options)
        context.state.admission.check(work, nbytes)
        sketches = await batches.project_batch(context, projector, batch)
        await context.budget.run(
            lambda: proofs.check_proofs(proofs.leaf_hashes(batch, sketches, form)[0], paths, shards, rows),
            proof_work,
        )
    except InvalidBatch as error:
        # Name the row by its number in the corpus, not by its place in the answer.
        position = error.context.get("row")
        raise error.at(row=rows[position] if isinstance(position, int) else None) from None

    def issue() -> Certificate:
        return signature.sign(spot_check.certify_sample(projector, commitment, batch, sketches), key)

    certificate = await context.budget.run(issue, work + commitment_work, nbytes)
    fields, headers = await store_certificate(context, certificate, key, options.store)
    return json_response(fields, headers={batches.PROJECTION_HEADER: record.id, **headers})


async def _read(context: RequestContext, media_type: str, limit: int) -> bytes | bytearray:
    if (found := context.body_type()) != media_type:
        raise UnsupportedFormat(f"this route reads {media_type}, not {found}")
    return await context.read_body(limit)


def _within_limits(context: RequestContext, spec: Spec, commitment: Commitment) -> Commitment:
    """Draw no more rows than one request can hold. Only the caller knows the sizes of sparse rows."""
    row_nbytes = 4 * spec.input_dim if commitment.input_form == "dense" else 4
    sizes = proofs.RowSizes(commitment.n_vectors * row_nbytes, row_nbytes)
    limits = context.settings.max_rows, context.settings.max_body_bytes
    most = proofs.sample_rows_that_fit(commitment.shards, sizes, *limits)
    return commitment.model_copy(update={"sample_rows": min(commitment.sample_rows, most)})
