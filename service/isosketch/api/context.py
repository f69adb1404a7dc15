"""What a route works with: the caller, their projections, their batch and their answer."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from typing import Annotated, Any

import numpy as np
import orjson
from fastapi import Depends, Request, Security
from fastapi.security import HTTPBearer
from numpy.typing import DTypeLike, NDArray
from pydantic import BaseModel
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from isosketch import registry
from isosketch.api import schemas, telemetry
from isosketch.api.limits import costs
from isosketch.api.limits.budget import RequestBudget
from isosketch.api.limits.cache import Entry
from isosketch.api.schemas import BatchOptions, Options, Projection, RowsOptions
from isosketch.api.state import AppState
from isosketch.batch import Batch
from isosketch.errors import (
    DamagedRecord,
    Forbidden,
    InvalidOption,
    IsosketchError,
    LimitExceeded,
    UnsupportedFormat,
    quote,
)
from isosketch.formats import bodies
from isosketch.models.certificate import Certificate
from isosketch.registry import ApiKey, Role
from isosketch.sketch.projector import Projector
from isosketch.sketch.spec import Spec

PROJECTION_HEADER = "isosketch-projection-id"
CERTIFICATE_HEADER = "isosketch-certificate"

_BEARER = HTTPBearer(
    scheme_name="apiKey", description="Needed once `isosketch keys create` has made a key.", auto_error=False
)


class RequestContext(RequestBudget):
    def __init__(self, service: AppState, scope: Scope, receive: Receive, send: Send) -> None:
        super().__init__(service.settings, service.admission, scope, receive, send)
        self.service = service
        self.registry = service.registry
        self.key: ApiKey | None = None
        self.log_fields: dict[str, object] = {}
        self._pinned: list[Entry] = []

    def close(self) -> None:
        super().close()
        while self._pinned:
            self.service.cache.unpin(self._pinned.pop())

    async def authorize(self, role: Role) -> None:
        key = self.key = await self.service.access.identify(self.headers.get(b"authorization", b""))
        if key is not None:
            self.team = key.team
            self.log_fields.update(team=key.team, key_id=key.id)
            self.require(role)
            await self.registry.rate_limits.hit(key)

    def require(self, role: Role) -> None:
        if self.key is not None and not self.key.role.covers(role):
            raise Forbidden(f"this needs a key with the role {role.value}; yours has {self.key.role.value}")

    async def projection(self, ref: str) -> registry.Projection:
        """A projection that the caller may use."""
        record = await self.service.access.projection(self.team, ref)
        self.log_fields["projection_id"] = record.id
        return record

    async def built(self, record: registry.Projection) -> Projector:
        """Its projector, kept in the cache until this call ends.

        Ask after the body has been read: then a slow upload holds no matrix, a bad one builds none, and a
        client that leaves is noticed.
        """

        async def load(reserve: Callable[[int], None]) -> Projector:
            return Projector(record.spec, await self.registry.projections.parts(record, reserve))

        entry = self.service.cache.pin(record.id, load, self.team)
        self._pinned.append(entry)
        if entry.projector.done():
            return entry.projector.result()
        return await self.wait_for(lambda: asyncio.shield(entry.projector))

    async def create(
        self, spec: Spec, parts: Mapping[str, Spec | bytes], parts_are_stored: bool = False
    ) -> Response:
        """Store a projection, with its matrix if that is new, unless this replica could never run it."""
        self.service.cache.check(Projector(spec, parts))
        matrix = parts.get(spec.matrix) if spec.matrix and not parts_are_stored else None
        record, created = await self.registry.projections.create(
            self.team, spec, matrix if isinstance(matrix, bytes) else None
        )
        self.log_fields["projection_id"] = record.id
        headers = {"location": f"/v1/projections/{record.id}", PROJECTION_HEADER: record.id}
        return self.json(Projection.of(record), 201 if created else 200, headers)

    async def certificate(self, certificate_id: str) -> Certificate:
        stored = await self.registry.certificates.get(self.team, certificate_id)
        try:
            certificate = Certificate.model_validate(stored)
            if certificate.content_id() == certificate.id == certificate_id:
                return certificate
        except ValueError:
            pass
        raise DamagedRecord(f"the stored certificate {certificate_id} does not match its id")

    def body_type(self) -> str:
        if self.headers.get(b"content-encoding", b"identity").lower() != b"identity":
            coding = quote(self.header(b"content-encoding"))
            raise UnsupportedFormat(f"Content-Encoding {coding} is not read; send the body uncompressed")
        return bodies.body_type(self.header(b"content-type") or None)

    async def document(
        self, model: type[schemas.Model], kind: type[IsosketchError] = InvalidOption
    ) -> schemas.Model:
        if (media_type := self.body_type()) != bodies.JSON:
            raise UnsupportedFormat(f"this route reads {bodies.JSON}, not {media_type}")
        return schemas.read_document(await self.body(schemas.MAX_DOCUMENT_BYTES), model, kind)

    async def batch(self, options: BatchOptions, input_dim: int | None) -> Batch:
        """Binary bodies are not yet checked for NaN: a projector does that, and others call check_finite."""
        media_type = self.body_type()
        content_type = self.header(b"content-type") or None
        limits = bodies.ReadLimits(max_rows=self.settings.max_rows)
        width = options.width(input_dim)
        self.reject_if_busy(costs.read_work(self.declared_bytes, media_type))
        body = await self.body(self.settings.max_body_bytes)
        batch = await self.run(
            lambda: bodies.read_batch(body, content_type, input_dim, options, limits),
            costs.read_work(len(body), media_type),
            bodies.parse_nbytes(len(body), content_type, width),
        )
        growth = costs.batch_nbytes(batch) - len(body)
        self.release(max(0, -growth))
        self.reserve(max(0, growth))
        self.log_fields["rows"] = batch.shape[0]
        return batch

    def reject_projecting_if_busy(self, projection_id: str) -> None:
        if projector := self.service.cache.peek(projection_id):
            self.reject_if_busy(costs.likely_work(projector, self.declared_bytes, self.body_type()))

    async def sketches(self, projector: Projector, batch: Batch) -> NDArray[Any]:
        """Project a batch. The caller reserves the memory for the result."""
        sketches = await self.run(
            lambda: projector.project(batch),
            projector.work(batch),
            costs.projection_nbytes(projector, batch),
        )
        telemetry.rows_projected.inc(len(sketches))
        return sketches

    def answer_type(self, options: RowsOptions) -> str:
        media_type = bodies.negotiate(self.header(b"accept") or None)
        if options.encoding == "base64" and media_type != bodies.JSON:
            raise InvalidOption(f"encoding=base64 is for JSON answers, and Accept asks for {media_type}")
        return media_type

    def reserve_response(self, options: RowsOptions, rows: int, width: int, dtype: DTypeLike) -> None:
        """Refuse an answer that is too large, and reserve its memory, before it is computed."""
        media_type, limit = self.answer_type(options), self.settings.max_answer_bytes
        nbytes = bodies.answer_nbytes(rows, width, np.dtype(dtype), media_type, options.encoding == "base64")
        if nbytes > limit:
            raise LimitExceeded(
                f"an answer of {rows:,} rows of {width:,} values takes up to {nbytes:,} bytes "
                f"as {media_type}, and the limit is {limit:,}; send fewer rows at a time",
                limit=limit,
            )
        self.reserve(rows * width * np.dtype(dtype).itemsize + costs.ANSWER_COPIES[media_type] * nbytes)

    async def rows(
        self,
        rows: NDArray[Any],
        options: RowsOptions,
        projection_id: str,
        fields: Mapping[str, object] | None = None,
    ) -> Response:
        """Rows in the format that ``Accept`` picks. Only a JSON answer carries ``fields``."""
        media_type, base64 = self.answer_type(options), options.encoding == "base64"
        members = {"projection_id": projection_id, **(fields or {})}
        body = await self.run(
            lambda: bodies.write_sketches(rows, media_type, base64=base64, fields=members),
            costs.write_work(rows, media_type),
        )
        return Response(body, 200, {PROJECTION_HEADER: projection_id}, media_type)

    @staticmethod
    def json(
        document: BaseModel | Mapping[str, object],
        status: int = 200,
        headers: Mapping[str, str] | None = None,
    ) -> Response:
        if isinstance(document, BaseModel):
            body = document.model_dump_json().encode()
        else:
            body = orjson.dumps(document, option=orjson.OPT_SERIALIZE_NUMPY)
        return Response(body, status, headers, bodies.JSON)


async def _anyone(request: Request) -> RequestContext:
    call: RequestContext = request.state.call
    return call


def _holder_of(role: Role) -> Callable[..., Awaitable[RequestContext]]:
    async def caller(
        request: Request, _: Annotated[object, Security(_BEARER, scopes=[role.value])]
    ) -> RequestContext:
        call = await _anyone(request)
        await call.authorize(role)
        # FastAPI passes over a repeated option, and over any option on a route that declares none.
        declared = request.scope["route"].dependant.query_params
        schemas.read_query(
            request.scope["query_string"], declared[0].field_info.annotation if declared else Options
        )
        return call

    return caller


Anyone = Annotated[RequestContext, Depends(_anyone)]
Use = Annotated[RequestContext, Depends(_holder_of(Role.USE))]
Manage = Annotated[RequestContext, Depends(_holder_of(Role.MANAGE))]
Admin = Annotated[RequestContext, Depends(_holder_of(Role.ADMIN))]
