"""Operations on what the service stores: projections, names and who may use them."""

import secrets
from collections.abc import Iterable, Mapping
from typing import Any

from pydantic import BaseModel

from isosketch.client.session import Session, given, known_id, projection_path, read, segment
from isosketch.client.steps import Steps, operation
from isosketch.errors import Conflict, InvalidOption, InvalidSpec
from isosketch.models.resources import Answer, Info, Name, Projection, Ref


class _Page(Answer):
    projections: list[Projection] = []  # noqa: RUF012
    names: list[Name] = []  # noqa: RUF012
    next_cursor: str | None


class Catalog(Session):
    @operation
    def info(self) -> Steps[Info]:
        """The service's version and limits."""
        return self._info()

    @operation
    def create(
        self, /, spec: BaseModel | Mapping[str, Any] | None = None, **fields: Any
    ) -> Steps[Projection]:
        """Store a projection, or find it stored: ``create(input_dim=768, output_dim=256, seed=7)``.

        ``spec`` is a spec, or anything that holds one, such as a calibration; ``fields`` add to it.
        ``target={"n_points": …, "eps": …}`` stands for ``output_dim``. ``stages`` lists refs.
        """
        start = spec.model_dump(mode="json") if isinstance(spec, BaseModel) else spec or {}
        start = start.get("spec", start)
        if not isinstance(start, Mapping):
            raise InvalidSpec(f"expected a spec; found spec {start!r:.60}")
        document = given({**start, **fields})
        if "stages" in document:
            document.setdefault("family", "chain")
            stages, document["stages"] = _listed("stages", document["stages"]), []
            for stage in stages:
                document["stages"].append((yield from self._id_of(stage)))
        elif "matrix" not in document:
            # Drawn here, so that a request that is sent twice makes one projection.
            document.setdefault("seed", str(secrets.randbits(128)))
        return read(Projection, (yield from self._send("POST", "/v1/projections", document=document)))

    @operation
    def get(self, ref: Ref) -> Steps[Projection]:
        """The projection that ``ref`` stands for now. Use the result in later calls to stay on it."""
        return self._projection(ref)

    @operation
    def projections(self) -> Steps[list[Projection]]:
        """Every live projection that the team owns or may use."""
        return [item for page in (yield from self._pages("/v1/projections")) for item in page.projections]

    @operation
    def retire(self, ref: Ref, *, force: bool = False) -> Steps[None]:
        """Retire a projection; ``create`` brings it back. ``force`` does so although a name points at it."""
        path = projection_path((yield from self._id_of(ref)))
        yield from self._send("DELETE", path, {"force": force or None})

    @operation
    def share(self, ref: Ref, teams: Iterable[str]) -> Steps[Projection]:
        """Let exactly these other teams use a projection. An empty list ends the sharing."""
        document = {"teams": _listed("teams", teams)}
        answer = yield from self._send("PUT", f"{projection_path(ref)}/sharing", document=document)
        return read(Projection, answer)

    @operation
    def set_name(self, name: str, ref: Ref, *, expected_version: int | None = None) -> Steps[Name]:
        """Point a name at a projection. A Conflict, unless the name is at ``expected_version`` (0: new)."""
        target = yield from self._id_of(ref)
        document = {"projection_id": target, "expected_version": expected_version}
        try:
            return read(Name, (yield from self._send("PUT", _name_path(name), document=document)))
        except Conflict as conflict:
            if expected_version is None or conflict.context["attempts"] == 1:
                raise
            # The move that is in the way may be our own, whose answer was lost.
            current = read(Name, (yield from self._send("GET", _name_path(name))))
            if (current.version, current.projection_id) != (expected_version + 1, target):
                raise
            return current

    @operation
    def get_name(self, name: str) -> Steps[Name]:
        """A name, with its history."""
        return read(Name, (yield from self._send("GET", _name_path(name))))

    @operation
    def names(self) -> Steps[list[Name]]:
        """Every name that the team owns or may use."""
        return [item for page in (yield from self._pages("/v1/names")) for item in page.names]

    @operation
    def share_name(self, name: str, teams: Iterable[str]) -> Steps[Name]:
        """Let exactly these other teams use a name, as ``team:name``."""
        document = {"teams": _listed("teams", teams)}
        return read(Name, (yield from self._send("PUT", f"{_name_path(name)}/sharing", document=document)))

    def _id_of(self, ref: Ref) -> Steps[str]:
        return known_id(ref) or (yield from self._projection(ref)).id

    def _pages(self, path: str) -> Steps[list[_Page]]:
        pages = [read(_Page, (yield from self._send("GET", path)))]
        while (cursor := pages[-1].next_cursor) is not None:
            pages.append(read(_Page, (yield from self._send("GET", path, {"cursor": cursor}))))
        return pages


def _name_path(name: str) -> str:
    return f"/v1/names/{segment(name)}"


def _listed(name: str, items: Iterable[Any]) -> list[Any]:
    # As a list, "search" would be the six teams s, e, a, r, c and h.
    if isinstance(items, str | BaseModel):
        raise InvalidOption(f"{name} is a list; found {items!r:.60}")
    return list(items)
