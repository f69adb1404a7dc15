"""OpenAI's embeddings API: texts go to the embedding service, and their sketches come back."""

import binascii
import json
import re
from functools import partial
from itertools import islice
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
import orjson
from fastapi import APIRouter
from numpy.typing import NDArray
from pydantic import Field, PlainValidator, ValidationError
from starlette.responses import Response

from isosketch import wire
from isosketch.api import batches, openapi, problems, schemas
from isosketch.api.context import RequestContext, UseWithSdk
from isosketch.api.limits import costs
from isosketch.api.upstream import UpstreamError, unusable
from isosketch.errors import InvalidBatch, InvalidOption, IsosketchError, LimitExceeded, NotFound
from isosketch.models.base import invalid
from isosketch.sketch.spec import Spec

router = APIRouter(tags=["projections"])

PATH = re.compile(r"/v1/projections/[^/]+/embeddings")

_MAX_REQUEST_BYTES = 8 * 2**20
# For each byte of the request: the time to parse it and write it again, and the memory of Python's objects.
_WORK_PER_BYTE, _NBYTES_PER_BYTE = 50, 48
# For each entry of the response, besides its values.
_ENTRY_WORK, _ENTRY_NBYTES = 5000, 512

Inputs = str | list[str] | list[int] | list[list[int]]


def _is_list_of(kind: type, value: object) -> bool:
    return isinstance(value, list) and set(map(type, value)) == {kind}


def _check_inputs(value: Any) -> Any:
    """Pydantic's own check would report an error for each item and each member of the union."""
    if isinstance(value, str) or _is_list_of(str, value) or _is_list_of(int, value):
        return value
    if _is_list_of(list, value) and all(_is_list_of(int, tokens) for tokens in value):
        return value
    raise ValueError("expected a text, or a list of one or more texts, tokens or lists of tokens")


class EmbeddingsRequest(schemas.RequestModel):
    """Other fields are rejected, because some gateways let a field choose the address that they call."""

    model: str = Field(min_length=1, max_length=1000)
    """The model of the embedding service."""
    input: Annotated[Inputs, PlainValidator(_check_inputs, json_schema_input_type=Inputs)]
    """A text, a list of texts, the tokens of one text, or a list of such token lists."""
    encoding_format: Literal["float", "base64"] | None = None
    """Each embedding is a list of numbers by default. `base64` encodes little-endian float32."""
    dimensions: int | None = None
    """If it is given, it must be the projection's `output_dim`. It is not passed on."""
    user: str | None = None
    """Passed on to the embedding service."""


class Embedding(schemas.ResponseModel):
    object: Literal["embedding"]
    index: int
    embedding: list[float] | str
    """The sketch."""


class EmbeddingsUsage(schemas.RequestModel, extra="allow"):
    prompt_tokens: int | None = None
    total_tokens: int | None = None


class Embeddings(schemas.ResponseModel, json_schema_serialization_defaults_required=False):
    object: Literal["list"]
    data: list[Embedding]
    """One entry for each input, in order."""
    model: str
    usage: EmbeddingsUsage | None = None
    """What the embedding service reported."""


class OpenAIErrorFields(schemas.ResponseModel):
    message: str
    type: str
    param: str | None
    code: str


class OpenAIError(schemas.ResponseModel):
    error: OpenAIErrorFields


def error_response(error: IsosketchError, request_id: str) -> Response:
    """Return an error in OpenAI's shape. The middleware uses this for every error at ``PATH``."""
    if isinstance(error, UpstreamError):
        status, headers, theirs = error.status, error.headers, error.fields
    else:
        status, headers, theirs = problems.status_of(type(error)), problems.headers(error), {}
    # OpenAI's API reports an invalid request with 400.
    status = 400 if status == 422 else status
    kinds = {401: "authentication_error", 403: "permission_error", 429: "rate_limit_error"}
    fields = {
        "message": error.detail,
        "type": kinds.get(status, "invalid_request_error" if status < 500 else "server_error"),
        "param": error.context.get("field"),
        "code": error.code,
    }
    return Response(json.dumps({"error": {**fields, **theirs}}), status, headers, wire.JSON)


class _Call(NamedTuple):
    """A checked request. ``body`` is what the embedding service gets."""

    body: bytes
    n_inputs: int
    model: str
    base64: bool


def _parse(body: bytes | bytearray, spec: Spec) -> _Call:
    # One field too many is enough for the error. Pydantic would report each of a million.
    fields = islice(schemas.load_object(body, InvalidOption).items(), len(EmbeddingsRequest.model_fields) + 1)
    try:
        asked = EmbeddingsRequest.model_validate(dict(fields), strict=True)
    except ValidationError as error:
        raise invalid(error.errors(), "field", EmbeddingsRequest.model_fields) from None
    if asked.dimensions not in (None, spec.output_dim):
        raise InvalidOption(
            f"dimensions must be {spec.output_dim}, which is the projection's output_dim, or be left out",
            field="dimensions",
        )
    passed_on = {name: value for name, value in asked if value is not None and name != "dimensions"}
    is_one = isinstance(asked.input, str) or isinstance(asked.input[0], int)
    count = 1 if is_one else len(asked.input)
    text = json.dumps(passed_on, separators=(",", ":"))
    return _Call(text.encode(), count, asked.model, asked.encoding_format == "base64")


async def _read_call(context: RequestContext, spec: Spec) -> _Call:
    body = await context.read_json_bytes(min(_MAX_REQUEST_BYTES, context.settings.max_body_bytes))
    call = await context.budget.run(
        partial(_parse, body, spec), _WORK_PER_BYTE * len(body), _NBYTES_PER_BYTE * len(body)
    )
    context.budget.reserve(len(call.body))
    if call.n_inputs > (limit := context.settings.max_rows):
        raise LimitExceeded(f"input has {call.n_inputs:,} entries, and the limit is {limit:,}", limit=limit)
    context.log_fields["rows"] = call.n_inputs
    return call


def _write(sketches: NDArray[Any], base64: bool, fields: dict[str, Any]) -> bytes:
    def encode(row: NDArray[Any]) -> object:
        # The SDK reads base64 as float32, which holds every float16 and int8 value exactly.
        values = np.ascontiguousarray(row, "<f4")
        if base64:
            return binascii.b2a_base64(values.data, newline=False).decode()
        return orjson.Fragment(wire.json_numbers(values))

    data = [{"object": "embedding", "index": i, "embedding": encode(row)} for i, row in enumerate(sketches)]
    return orjson.dumps({"object": "list", "data": data, **fields})


_ERROR = {"model": OpenAIError, "description": "An error in OpenAI's shape."}


@router.post(
    "/v1/projections/{ref}/embeddings",
    response_model=Embeddings,
    responses={"4XX": _ERROR, "5XX": _ERROR},
    openapi_extra=openapi.json_body(
        EmbeddingsRequest, one_text={"model": "text-embedding-3-small", "input": "What is a sketch?"}
    ),
)
async def create_embeddings(context: UseWithSdk, ref: schemas.Ref) -> Response:
    """Embed texts with the operator's embedding service, and return the sketches as OpenAI's API would.

    Set an OpenAI SDK's `base_url` to `URL/v1/projections/{ref}`. The route is off, and responds with 404,
    unless the operator has set `ISOSKETCH_EMBEDDINGS_URL`.
    """
    upstream, budget = context.state.upstream, context.budget
    if upstream is None:
        raise NotFound("the embeddings route is off; the operator turns it on with ISOSKETCH_EMBEDDINGS_URL")
    record = await batches.resolve(context, ref)
    spec = record.spec
    if spec.codec.packed:
        raise InvalidOption(
            f"an embedding is a list of numbers, but output_type {spec.output_type} is packed into bytes; "
            "use a projection with float32, float16 or int8, or send vectors to the project route"
        )
    call = await _read_call(context, spec)

    # The embedding service charges for each call, so our own limits are checked first.
    shape = batches.RowShape(spec.input_dim, spec.output_dim)
    batches.reserve_response(context, call.n_inputs, shape, batches.RowFormat(wire.JSON, call.base64))
    budget.reserve(call.n_inputs * _ENTRY_NBYTES)
    projector = await batches.get_projector(context, record)

    vectors, fields = await upstream.embed(call.body, call.n_inputs, spec.input_dim, budget)
    try:
        sketches = await batches.project_batch(context, projector, vectors)
    except InvalidBatch as error:
        raise unusable(f"returned a vector that cannot be projected: {error}") from None
    body = await budget.run(
        partial(_write, sketches, call.base64, {"model": call.model} | fields),
        costs.write_work(sketches, wire.JSON) + _ENTRY_WORK * call.n_inputs,
    )
    return Response(body, 200, {batches.PROJECTION_HEADER: record.id}, wire.JSON)
