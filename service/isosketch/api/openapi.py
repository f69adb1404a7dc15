"""OpenAPI descriptions of the bodies that routes read and write themselves, which FastAPI cannot see."""

import copy
import io
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi
from pydantic import BaseModel

from isosketch import errors
from isosketch.api import problems
from isosketch.formats import bodies

Json = dict[str, Any]

SCHEMAS = "#/components/schemas/"
_EXAMPLE = np.array([[1, 2, 3, 4]], "<f4")
_NUMBERS = {"type": "array", "items": {"type": "number"}}
_ROW = {
    "anyOf": [
        _NUMBERS,
        {"type": "string", "contentEncoding": "base64", "description": "Little-endian float32."},
        {
            "title": "SparseRow",
            "type": "object",
            "properties": {
                "indices": {"type": "array", "items": {"type": "integer", "minimum": 0}, "uniqueItems": True},
                "values": _NUMBERS,
            },
            "required": ["indices", "values"],
            "additionalProperties": False,
        },
    ]
}
_ROWS = {"type": "array", "items": {"$ref": SCHEMAS + "Row"}}
_BATCH = {
    "anyOf": [
        {
            "type": "object",
            "properties": {"vectors": _ROWS},
            "required": ["vectors"],
            "additionalProperties": False,
        },
        {"title": "Rows", **_ROWS},
        {"title": "OneVector", **_NUMBERS},
        {
            "title": "OpenAIEmbeddings",
            "type": "object",
            "properties": {
                "data": {
                    "type": "array",
                    "items": {
                        "type": "object",
                        "properties": {"embedding": {"$ref": SCHEMAS + "Row"}, "index": {"type": "integer"}},
                        "required": ["embedding"],
                    },
                }
            },
            "required": ["data"],
        },
    ]
}
_VECTORS = {
    "type": "object",
    "properties": {
        "projection_id": {"type": "string"},
        "vectors": {
            "type": "array",
            "items": {"anyOf": [_NUMBERS, {"type": "string", "contentEncoding": "base64"}]},
            "description": "One row for each that was sent, in order. Numbers read back to the same float32.",
        },
        "certificate": {"$ref": SCHEMAS + "Certificate"},
    },
    "required": ["projection_id", "vectors"],
}

_TAGS = ["projections", "certificates", "choosing a dimension", "names", "service"]
_EXAMPLES = [
    errors.MalformedBody("the body is not JSON: it is empty"),
    errors.Unauthorized("this service needs an API key: send `Authorization: Bearer KEY`"),
    errors.Forbidden("this needs a key with the role manage; yours has use"),
    errors.NotFound("there is no name 'search-embeddings'"),
    errors.NotAcceptable("no format in Accept can be written"),
    errors.UploadTimeout("4,096 bytes of the body arrived in 20.0 s"),
    errors.Conflict("the name has moved to version 4", current_version=4),
    errors.Retired("the projection was retired; posting its spec again brings it back"),
    errors.LimitExceeded("the body has at least 70,000 bytes, and the limit is 65,536", limit=65536),
    errors.UnsupportedFormat("Content-Encoding 'gzip' is not read; send the body uncompressed"),
    errors.InvalidBatch("row 2, column 7: found NaN; expected a finite number", row=2, column=7),
    errors.RateLimited("this key may make 100 requests a second", retry_after=1),
    errors.Unavailable("Redis cannot be reached", retry_after=1),
]


def binary(description: str, example: bytes = b"") -> Json:
    """JSON cannot hold bytes, so the example, which is of the row [1, 2, 3, 4], gives them in hexadecimal."""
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
            bodies.JSON: {
                "schema": {"$ref": SCHEMAS + "Batch"},
                "example": {"vectors": [[1, 2, 3, 4], [0.5, 0, -1, 2]]},
            },
            bodies.NPY: _npy("What `numpy.save` writes: floats or integers, in one or two dimensions."),
            bodies.RAW: binary("Rows of little-endian float32, one after another.", _EXAMPLE.tobytes()),
            bodies.CSV: _text("1,2,3,4\n0.5,0,-1,2\n"),
            bodies.TSV: _text("1\t2\t3\t4\n0.5\t0\t-1\t2\n"),
            bodies.JSONL: _text("[1, 2, 3, 4]\n[0.5, 0, -1, 2]\n"),
        },
    }
}


def rows_answer(fields: Mapping[str, Json], headers: Mapping[str, str]) -> dict[int | str, Json]:
    """The ``responses`` of a route that answers with ``call.rows``, adding these fields and headers."""
    document: Json = {"schema": {"$ref": SCHEMAS + "Vectors"}}
    if fields:
        more = {"type": "object", "properties": dict(fields), "required": list(fields)}
        document["schema"] = {"allOf": [document["schema"], more]}
    else:
        document["example"] = {"projection_id": "prj_" + "0" * 32, "vectors": [[1.5, -0.25], [0.75, 2.0]]}
    headers = {"Isosketch-Projection-Id": "The id that the reference resolved to.", **headers}
    return {
        200: {
            "description": "The rows, in the format that `Accept` picks.",
            "headers": {name: header(text) for name, text in headers.items()},
            "content": {
                bodies.JSON: document,
                bodies.NPY: _npy("What `numpy.load` reads."),
                bodies.RAW: binary("Little-endian rows, one after another.", _EXAMPLE.tobytes()),
            },
        }
    }


def json_body(model: type[BaseModel], **examples: Json) -> Json:
    """The ``openapi_extra`` of a route that reads ``await call.document(model)``."""
    content: Json = {"schema": model.model_json_schema(ref_template=SCHEMAS + "{model}")}
    if examples:
        content["examples"] = {name: {"value": value} for name, value in examples.items()}
    return {"requestBody": {"required": True, "content": {bodies.JSON: content}}}


COMPONENTS = {"Row": _ROW, "Batch": _BATCH, "Vectors": _VECTORS}

_INTRODUCTION = """\
Random projection with the same bytes everywhere, and certificates of distortion.

Create a projection, then send it batches. Options ride in the query, so that binary bodies have them too.
`eps` bounds squared distances. Errors are RFC 9457 problems, and `/v1/info` gives the limits.
"""


def _problem_response(example: errors.IsosketchError) -> Json:
    status = problems.status_of(example)
    kinds = [kind for kind in vars(errors).values() if isinstance(kind, type) and not kind.__subclasses__()]
    codes = {
        kind.code
        for kind in [*kinds, errors.InvalidSpec]
        if issubclass(kind, errors.IsosketchError) and problems.status_of(kind("")) == status
    }
    response: Json = {
        "description": ", ".join(f"`{code}`" for code in sorted(codes)),
        "content": {
            problems.MEDIA_TYPE: {
                "schema": {"$ref": SCHEMAS + "Problem"},
                "example": problems.document(example, "5f1d0c6e8a3b7942"),
            }
        },
    }
    if status in (429, 503):
        response["headers"] = {"Retry-After": header("Seconds to wait before sending the request again.")}
    return response


def _problem_statuses(path: str, method: str, operation: Json) -> list[int]:
    """Which problems an operation can answer with follows from what it takes."""
    statuses = [403, 422] if path.startswith("/v1/") else [403]
    if "security" in operation:
        statuses += [401, 429, 503]
    if "{" in path or "Projection" in json.dumps(operation["responses"].get("201", {})):
        statuses += [404, 410]
    if "{ref}" in path:
        statuses += [413]
    if "requestBody" in operation:
        statuses += [400, 408, 413, 415]
    if method in ("put", "delete"):
        statuses += [409]
    if len(operation["responses"].get("200", {}).get("content", ())) > 2:
        statuses += [406]
    return statuses + [int(status) for status in operation["responses"] if int(status) >= 400]


def _complete(path: str, method: str, operation: Json, schemas: Json) -> None:
    # FastAPI's 422 has its own shape, which the service never sends.
    operation["responses"].pop("422", None)
    for status in _problem_statuses(path, method, operation):
        operation["responses"][str(status)] = {"$ref": f"#/components/responses/Problem{status}"}
    operation["responses"] = dict(sorted(operation["responses"].items()))
    if "security" in operation:
        # The empty alternative: a service with no keys takes requests with none.
        operation["security"].append({})
    for content in operation.get("requestBody", {}).get("content", {}).values():
        for name, schema in content["schema"].pop("$defs", {}).items():
            schemas.setdefault(name, schema)
    for parameter in operation.get("parameters", ()):
        # An option is left out, never null.
        kinds = [kind for kind in parameter["schema"].pop("anyOf", ()) if kind != {"type": "null"}]
        parameter["schema"] |= {"anyOf": kinds} if len(kinds) > 1 else next(iter(kinds), {})


def describe(app: FastAPI) -> Json:
    document = copy.deepcopy(
        get_openapi(title=app.title, version=app.version, description=_INTRODUCTION, routes=app.routes)
    )
    components = document["components"]
    schemas = components["schemas"] | COMPONENTS | {"Problem": problems.Problem.model_json_schema()}
    del schemas["HTTPValidationError"], schemas["ValidationError"]
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            _complete(path, method, operation, schemas)
    # Routes are gathered in the order of their files; a reader wants the main job first.
    first = ["/v1/projections", "/v1/projections/{ref}/project", "/v1/projections/{ref}"]
    document["paths"] = {path: document["paths"][path] for path in first} | document["paths"]
    document["tags"] = [{"name": name} for name in _TAGS]
    components["schemas"] = dict(sorted(schemas.items()))
    components["responses"] = {
        f"Problem{problems.status_of(example)}": _problem_response(example) for example in _EXAMPLES
    }
    return document


if __name__ == "__main__":
    from isosketch.api.app import create_app
    from isosketch.api.settings import Settings

    print(json.dumps(describe(create_app(Settings())), indent=1))
