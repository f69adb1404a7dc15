"""The OpenAPI document. FastAPI cannot see the bodies that routes read and write, so they are here."""

import copy
import io
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi
from pydantic import BaseModel

from isosketch import errors, wire
from isosketch.api import problems

Json = dict[str, Any]

_SCHEMAS = "#/components/schemas/"
_EXAMPLE = np.array([[1, 2, 3, 4]], "<f4")


def statuses(*error_statuses: int) -> dict[int | str, Json]:
    """Return the ``responses`` of a route that can send a problem with these statuses."""
    return {status: {} for status in error_statuses}


# A route joins the groups that apply to it with ``|``.
COMMON_ERRORS = statuses(401, 403, 422, 429, 503)  # The route checks a key and a query.
BODY_ERRORS = statuses(400, 408, 413, 415)  # The route reads a body.
LOOKUP_ERRORS = statuses(404, 410)  # The route looks up a stored record.
REF_ERRORS = LOOKUP_ERRORS | statuses(413)  # The route resolves a projection, whose matrix may be too large.


def array(items: Json, **keywords: object) -> Json:
    return {"type": "array", "items": items, **keywords}


def _object(required: Mapping[str, Json], optional: Mapping[str, Json] = {}, **keywords: object) -> Json:
    return {"type": "object", "properties": {**required, **optional}, "required": list(required), **keywords}


def _ref(name: str) -> Json:
    return {"$ref": _SCHEMAS + name}


_NUMBERS = array({"type": "number"})
_BASE64 = {"type": "string", "contentEncoding": "base64"}
_SPARSE_ROW = _object(
    {"indices": array({"type": "integer", "minimum": 0}, uniqueItems=True), "values": _NUMBERS},
    title="SparseRow",
    additionalProperties=False,
)
_ROW = {"anyOf": [_NUMBERS, _BASE64 | {"description": "Little-endian float32."}, _SPARSE_ROW]}
_OPENAI_ENTRY = _object({"embedding": _ref("Row")}, {"index": {"type": "integer"}})
_BATCH = {
    "anyOf": [
        _object({"vectors": array(_ref("Row"))}, additionalProperties=False),
        array(_ref("Row"), title="Rows"),
        array({"type": "number"}, title="OneVector"),
        _object({"data": array(_OPENAI_ENTRY)}, title="OpenAIEmbeddings"),
    ]
}
_OUTPUT_ROWS = array(
    {"anyOf": [_NUMBERS, _BASE64]},
    description="One row for each input row, in order. Each number parses to the exact float32.",
)
_WARNING = "What to know about how the body was read, such as the line of an empty row that was skipped."
_VECTORS = _object(
    {"projection_id": {"type": "string"}, "vectors": _OUTPUT_ROWS},
    {
        "certificate": {"oneOf": [_ref("Certificate"), _ref("Certificate2")]},
        "warnings": array({"type": "string"}, description=_WARNING),
    },
)

_TAGS = ["projections", "certificates", "choosing a dimension", "names", "service"]
_ERROR_CLASSES = {
    kind
    for kind in vars(errors).values()
    if isinstance(kind, type) and issubclass(kind, errors.IsosketchError)
} - {errors.TemporaryFailure}
_ERROR_EXAMPLES = [
    errors.MalformedBody("the body is not JSON: it is empty"),
    errors.Unauthorized("this service needs an API key: send `Authorization: Bearer KEY`"),
    errors.Forbidden("this needs a key with the role manage; yours has use"),
    errors.NotFound("there is no name 'search-embeddings'"),
    errors.NotAcceptable("no format in Accept can be written"),
    errors.UploadTimeout("4,096 bytes of the body arrived in 20.0 s"),
    errors.Conflict("the name has moved to version 4", current_version=4),
    errors.Retired("the projection was retired; posting its spec again brings it back"),
    errors.LimitExceeded("the body has at least 70,000 bytes, and the limit is 65,536", limit=65536),
    errors.UnsupportedFormat("Content-Encoding is 'br'; expected gzip or no compression"),
    errors.InvalidBatch("found NaN; expected a finite number", row=2, column=7),
    errors.RateLimited("this key may make 100 requests a second", retry_after=1),
    errors.Unavailable("Redis cannot be reached", retry_after=1),
]


def binary(description: str, example: bytes = b"") -> Json:
    """Describe a binary body. ``example`` encodes the row [1, 2, 3, 4], and is shown in hexadecimal."""
    content: Json = {"schema": {"type": "string", "format": "binary", "description": description}}
    if example:
        shown = {"summary": "[[1, 2, 3, 4]] as float32", "description": f"In hexadecimal: `{example.hex()}`"}
        content["examples"] = {"one_row": shown}
    return content


def _npy(description: str) -> Json:
    saved = io.BytesIO()
    np.save(saved, _EXAMPLE)
    return binary(description, saved.getvalue())


def _text(example: str) -> Json:
    return {"schema": {"type": "string"}, "example": example}


def header(description: str) -> Json:
    return {"description": description, "schema": {"type": "string"}}


BATCH_BODY: Json = {
    "requestBody": {
        "required": True,
        "content": {
            wire.JSON: {
                "schema": _ref("Batch"),
                "example": {"vectors": [[1, 2, 3, 4], [0.5, 0, -1, 2]]},
            },
            wire.NPY: _npy("A file from `numpy.save`, with floats or integers in one or two dimensions."),
            wire.RAW: binary("Rows of little-endian float32, one after another.", _EXAMPLE.tobytes()),
            wire.CSV: _text("1,2,3,4\n0.5,0,-1,2\n"),
            wire.TSV: _text("1\t2\t3\t4\n0.5\t0\t-1\t2\n"),
            wire.JSONL: _text("[1, 2, 3, 4]\n[0.5, 0, -1, 2]\n"),
        },
    }
}


_DISTANCE_FIELDS = {
    "queries": array(_ref("Row"), description="Original vectors."),
    "sketches": array(
        {"anyOf": [_BASE64, _NUMBERS]},
        description="Stored sketches, each as base64 of its little-endian bytes or as its numbers.",
    ),
}
DISTANCES_BODY: Json = {
    "requestBody": {
        "required": True,
        "content": {
            wire.JSON: {
                "schema": _object(_DISTANCE_FIELDS, additionalProperties=False),
                "example": {"queries": [[1, 2, 3, 4]], "sketches": ["AADAPwAAgL4="]},
            }
        },
    }
}


def rows_body(fields: Mapping[str, Json], headers: Mapping[str, str]) -> dict[int | str, Json]:
    """Return the ``responses`` of a route that sends rows, with these extra fields and headers."""
    document: Json = {"schema": _ref("Vectors")}
    if fields:
        document["schema"] = {"allOf": [_ref("Vectors"), _object(fields)]}
    else:
        document["example"] = {"projection_id": "prj_" + "0" * 32, "vectors": [[1.5, -0.25], [0.75, 2.0]]}
    headers = {
        "Isosketch-Projection-Id": "The id of the projection that was used.",
        "Isosketch-Warning": _WARNING,
        **headers,
    }
    content = {
        wire.JSON: document,
        wire.NPY: _npy("A file for `numpy.load`."),
        wire.RAW: binary("Little-endian rows, one after another.", _EXAMPLE.tobytes()),
    }
    description = (
        f"The rows as JSON. With `Accept: {wire.NPY}` they are a file for `numpy.load`, and with "
        f"`Accept: {wire.RAW}` they are little-endian values, row after row."
    )
    described = {name: header(text) for name, text in headers.items()}
    return {200: {"description": description, "headers": described, "content": content}}


def json_body(model: type[BaseModel], **examples: Json) -> Json:
    """Return the ``openapi_extra`` of a route that calls ``context.read_json(model)``."""
    content: Json = {"schema": model.model_json_schema(ref_template=_SCHEMAS + "{model}")}
    if examples:
        content["examples"] = {name: {"value": value} for name, value in examples.items()}
    return {"requestBody": {"required": True, "content": {wire.JSON: content}}}


_INTRODUCTION = """\
isosketch shrinks vectors by random projection. A projection gives the same bytes on every machine, and a
signed certificate states how much it changed the distances in your data.

Create a projection, then send batches of vectors to it. Options go in the query string, so they also work
with binary bodies. Any body may be sent with `Content-Encoding: gzip`.
`eps` is a limit on the relative change in squared distances. Errors are RFC 9457 problem
documents. `/v1/info` lists the limits.
"""


def _problem_response(example: errors.IsosketchError) -> tuple[str, Json]:
    """Return the name and the description of the response that has the status of ``example``."""
    status = problems.status_of(type(example))
    codes = {kind.code for kind in _ERROR_CLASSES if problems.status_of(kind) == status}
    content = {"schema": _ref("Problem"), "example": problems.document(example, "5f1d0c6e8a3b7942")}
    description = ", ".join(f"`{code}`" for code in sorted(codes))
    response: Json = {"description": description, "content": {problems.MEDIA_TYPE: content}}
    if status in (429, 503):
        response["headers"] = {"Retry-After": header("Seconds to wait before sending the request again.")}
    return f"Problem{status}", response


def _is_problem(status: str) -> bool:
    """A route that has errors of its own shape lists them under a range, such as ``4XX``."""
    return status.isdigit() and int(status) >= 400


def _describe_defaults(schema: Json) -> Json:
    """Move a request's defaults into words. openapi-typescript would make each such field required."""
    for field in schema.get("properties", {}).values():
        if (default := field.pop("default", None)) is not None:
            sentence = f"The default is `{json.dumps(default)}`."
            field["description"] = f"{field.get('description', '')} {sentence}".lstrip()
    return schema


def _complete(operation: Json, schemas: Json, binary_responses: bool) -> None:
    """Correct what FastAPI wrote for one operation, and move its nested schemas into ``schemas``."""
    operation["responses"] = {
        status: {"$ref": f"#/components/responses/Problem{status}"} if _is_problem(status) else response
        for status, response in sorted(operation["responses"].items())
    }
    content = operation["responses"].get("200", {}).get("content", {})
    if wire.NPY in content and not binary_responses:
        del content[wire.NPY], content[wire.RAW]
    if "security" in operation:
        # The empty alternative says that a service with no keys needs no credentials.
        operation["security"].append({})
    for content in operation.get("requestBody", {}).get("content", {}).values():
        for name, schema in content["schema"].pop("$defs", {}).items():
            schemas.setdefault(name, _describe_defaults(schema))
    for parameter in operation.get("parameters", ()):
        # A query option can be left out, but it cannot be null.
        kinds = [kind for kind in parameter["schema"].pop("anyOf", ()) if kind != {"type": "null"}]
        parameter["schema"] |= {"anyOf": kinds} if len(kinds) > 1 else next(iter(kinds), {})


def openapi_document(app: FastAPI, binary_responses: bool = False) -> Json:
    """Describe the app. Rows are listed as JSON alone, unless ``binary_responses`` is set.

    A generated client gives a response the union of its formats' types. If that includes a binary string,
    no field of the JSON can be used without a cast.
    """
    document = copy.deepcopy(
        get_openapi(title=app.title, version=app.version, description=_INTRODUCTION, routes=app.routes)
    )
    components = document["components"]
    schemas = components["schemas"] | {"Row": _ROW, "Batch": _BATCH, "Vectors": _VECTORS}
    schemas["Problem"] = problems.Problem.model_json_schema()
    for operations in document["paths"].values():
        for operation in operations.values():
            _complete(operation, schemas, binary_responses)
    document["tags"] = [{"name": name} for name in _TAGS]
    components["schemas"] = dict(sorted(schemas.items()))
    components["responses"] = dict(map(_problem_response, _ERROR_EXAMPLES))
    return document


if __name__ == "__main__":
    from isosketch.api.app import create_app
    from isosketch.api.settings import Settings

    print(json.dumps(openapi_document(create_app(Settings())), indent=1))
