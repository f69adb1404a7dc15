"""Choosing which field of a record, or which column of a table, holds the vectors."""

import re
from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any, Literal, NamedTuple

from isosketch.errors import quote

VECTOR_NAMES = {"vector", "vectors", "embedding", "embeddings", "sketch"}

_VECTOR_WORDS = VECTOR_NAMES | {"emb", "embs", "embed", "embeds", "vec", "vecs", "dense"}
# A name that ends in one of these words is not a vector's, as in input_ids, attention_mask or vector_shape.
_OTHER_WORDS = {"id", "ids", "tokens", "mask", "sort", "shape", "model", "hash", "key", "name"}
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_BASE64 = re.compile(r"[A-Za-z0-9+/]{22,}+={0,2}")

FieldPath = tuple[str, ...]
Form = Literal["floats", "integers", "sparse", "encoded", "unknown"]


class Candidate(NamedTuple):
    """A field that may hold the vectors.

    Attributes:
        path: The names that lead to the field, from the outermost record inwards.
        form: "encoded" stands for base64 or bytes, and "unknown" for null or any other value.
    """

    path: FieldPath
    form: Form
    width: int | None = None

    @property
    def name(self) -> str:
        return ".".join(self.path)

    @property
    def is_named(self) -> bool:
        """Whether the field is named like an embedding. The less its value shows, the more its name must."""
        if self.path[-1].lower() in VECTOR_NAMES:
            return True
        if self.form == "unknown":
            return bool(_VECTOR_WORDS.intersection(_words(self.path[-1])[-1:]))
        words = _words(self.path[-1] if self.form == "encoded" else self.name)
        return not self.is_ruled_out and not _VECTOR_WORDS.isdisjoint(words)

    @property
    def is_ruled_out(self) -> bool:
        return bool(_OTHER_WORDS.intersection(_words(self.path[-1])[-1:]))


def _words(name: str) -> list[str]:
    return [word.lower() for word in _WORD.findall(name[-200:])]


def is_base64(text: str) -> bool:
    """Whether a text is long enough, and has the right letters, to be a vector in base64."""
    return len(text) % 4 == 0 and bool(_BASE64.fullmatch(text))


def likeliest(candidates: Iterable[Candidate], width: int | None) -> list[Candidate]:
    """The fields that could equally hold vectors of this width. The caller must refuse several."""
    candidates = list(candidates)
    named = [c for c in candidates if c.is_named]
    lists = [c for c in candidates if c.form not in ("encoded", "unknown")]
    rest = [c for c in lists if not c.is_named and not c.is_ruled_out]
    if any(len(c.path) == 1 and c.form != "integers" for c in rest):
        rest = [c for c in rest if len(c.path) == 1]

    def fitting(group: list[Candidate]) -> list[Candidate]:
        return [c for c in group if width is None or c.width in (None, width)]

    if not named:
        return fitting(rest) or rest
    floats = [c for c in rest if c.form == "floats"]
    # Hybrid search stores a sparse vector beside the embedding.
    if not (dense := [c for c in named if c.form != "sparse"]):
        return named + fitting(floats)
    return fitting(dense) or [c for c in floats if c.width == width] or named + fitting(rest)


def resolve(name: str, value: Any, members: Callable[[Any], dict[str, Any]]) -> FieldPath | None:
    """The path that a dotted name stands for in ``value``. A name that itself holds a dot comes first."""
    found = members(value)
    if name in found:
        return (name,)
    for head in found:
        if name.startswith(f"{head}.") and (rest := resolve(name[len(head) + 1 :], found[head], members)):
            return (head, *rest)
    return None


def listing(names: Iterable[str]) -> str:
    """The first six names, quoted, for a message."""
    first = [quote(name) for name in islice(names, 7)]
    return ", ".join([*first[:6], "…"] if len(first) > 6 else first) or "none"
