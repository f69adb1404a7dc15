"""The formats JSON and JSON Lines: where the rows are in a document, and how they are written."""

import itertools
import math
from collections.abc import Iterator
from contextlib import ExitStack, closing
from typing import Any

from numpy.typing import NDArray

from isosketch.errors import InvalidBatch, InvalidOption, IsosketchError, MalformedBody, quote
from isosketch.formats.candidates import listing
from isosketch.formats.options import ReadOptions, flag
from isosketch.formats.reading import Columns, ParsedRow, ReadState, locate, row_error
from isosketch.formats.spool import Spool
from isosketch.formats.text.decoding import Buffer, check_row_nbytes, decode
from isosketch.formats.text.json_rows import RowReader, by_index, candidates, describe, line_records, load
from isosketch.formats.text.json_scan import Cursor, is_json
from isosketch.formats.writing import Mask, Writer, as_json
from isosketch.models.certificate import CertifyOptions
from isosketch.wire import json_numbers

_ROW_STARTS = '[{"]'
_SHAPES = '{"vectors": [row, …]}, a list of rows, one vector or an OpenAI embeddings response'
# The paths at which the responses of providers and stores have their rows.
_ROWS_AT = {
    "vectors",  # isosketch
    "data",  # OpenAI, and the services that follow it
    "embeddings",  # Ollama, Gemini, Chroma, and Cohere's first version
    "embeddings.float",  # Cohere
    "embeddings.float_",  # Cohere's Python package
    "predictions",  # Gemini on Vertex AI
    "hits.hits",  # Elasticsearch and OpenSearch
    "result.points",  # Qdrant
}
_BESIDE_VECTORS = {"projection_id", "certificate", "warnings"}
# Beside a provider's rows, any field is harmless except an option, which would be silently ignored.
_OPTIONS = {"certify", "output_dim", "seed", *ReadOptions.model_fields, *CertifyOptions.model_fields}
# Lists beside "embeddings" that have an entry for each row, in the responses of Chroma and Cohere.
_COLUMNS = {"ids", "documents", "metadatas", "uris", "texts"}
_MAX_FIELDS = 64


def read_json(buffers: Iterator[Buffer], state: ReadState) -> Iterator[ParsedRow]:
    cursor, reader = Cursor(buffers, state), RowReader(state)
    first = cursor.peek()
    if first == "{":
        yield from _Document(cursor, reader, state).rows()
    elif first == "[" and cursor.first_inside() in _ROW_STARTS:
        yield from _rows(cursor, reader, state)
    elif first == "[":
        yield reader.read(cursor.value(), cursor.flat)
    elif first:
        raise cursor.unexpected(f"{_SHAPES} (other formats need their own Content-Type or file extension)")
    else:
        raise MalformedBody(f"the input is empty; expected {_SHAPES}")
    if cursor.peek():
        raise cursor.unexpected("the end of the text (JSON Lines needs application/x-ndjson, or .jsonl)")


def _rows(cursor: Cursor, reader: RowReader, state: ReadState) -> Iterator[ParsedRow]:
    for _ in cursor.entries("]"):
        if state.input_dim is None and cursor.peek():
            state.first_line = cursor.line()
        yield reader.read(cursor.value(), cursor.flat)


class _Document:
    """A JSON object that holds a list of rows, or is itself one record.

    Chroma and Cohere put the ids and texts in lists before or after the rows. So those lists and the rows
    wait in scratch files until the object ends, if the other columns are wanted.
    """

    def __init__(self, cursor: Cursor, reader: RowReader, state: ReadState) -> None:
        self.cursor, self.reader, self.state = cursor, reader, state
        self.named = state.options.vector_column
        self.rows_at: str | None = None
        self.paths: list[str] = []
        self.lists: dict[str, Spool | None] = {}
        self.waiting: Spool | None = None
        self.nbytes = 0
        self.stack = ExitStack()

    def rows(self) -> Iterator[ParsedRow]:
        with self.stack:
            fields: dict[str, Any] = {}
            yield from self.members("", fields)
            known = {"vectors", *_BESIDE_VECTORS}
            if unknown := [
                p for p in self.paths if p in _OPTIONS or (self.rows_at == "vectors" and p not in known)
            ]:
                raise _unknown(unknown[0])
            if self.rows_at is None:
                yield self.record(fields)
            elif self.named in self.paths and self.named != self.rows_at:
                raise InvalidOption(f"vector_column names {quote(self.named)}, which is not a list of rows")
            elif self.waiting is not None:
                yield from self.with_columns(self.waiting)

    def members(self, prefix: str, fields: dict[str, Any]) -> Iterator[ParsedRow]:
        """Read the next object. Yield its rows, and put its other values in ``fields``."""
        cursor = self.cursor
        for _ in cursor.entries("}"):
            if cursor.peek() != '"':
                raise cursor.unexpected("a field name in double quotes")
            name = str(self.value())
            if not cursor.accept(":"):
                raise cursor.unexpected("':'")
            if (path := prefix + name) in self.paths:
                raise MalformedBody(f"field {quote(path)} is given more than once")
            if len(self.paths) == _MAX_FIELDS:
                raise _unknown(name)
            self.paths.append(path)
            first = cursor.peek()
            inside = cursor.first_inside() if first == "[" else None
            if first == "{" and any(at.startswith(f"{path}.") for at in (*_ROWS_AT, self.named or "")):
                yield from self.members(f"{path}.", fields.setdefault(name, {}))
            elif inside is not None and self.holds_rows(path, inside):
                yield from self.rows_in(path)
            elif path == "vectors":
                raise InvalidBatch(f'"vectors" is {describe(self.value())}, expected a list of rows')
            elif inside is not None and path in _COLUMNS:
                self.column(path)
            else:
                fields[name] = self.value()
                if path == "projection_id":
                    self.state.projection_id = str(fields[name])

    def value(self) -> Any:
        """The next value. All the values that are kept share the limit of one row."""
        value, nbytes = _outside_rows(self.cursor)
        self.nbytes += nbytes
        check_row_nbytes(self.nbytes, self.state)
        return value

    def holds_rows(self, path: str, inside: str) -> bool:
        if path == self.named and inside in _ROW_STARTS:
            return True
        if path not in _ROWS_AT or (
            (self.named or "").startswith("embeddings.") and path.startswith("embeddings.")
        ):
            return False
        if self.rows_at is not None and (self.rows_at == self.named or inside not in "[{"):
            return False
        return path == "vectors" or inside in _ROW_STARTS or (inside == "n" and path != "data")

    def rows_in(self, path: str) -> Iterator[ParsedRow]:
        cursor, state = self.cursor, self.state
        if self.rows_at is not None:
            raise InvalidBatch(
                f"the fields {listing([self.rows_at, path])} could each hold the rows; remove one"
            )
        self.rows_at = path
        if not (state.carry and (path.startswith("embeddings") or path == self.named)):
            rows = _rows(cursor, self.reader, state)
            yield from by_index(rows, state) if path == "data" else rows
            return
        self.waiting, state.first_line = self.stack.enter_context(closing(Spool())), cursor.line()
        try:
            for _ in cursor.entries("]"):
                self.waiting.append((cursor.value(), cursor.flat))
        except IsosketchError as error:
            raise locate(error, len(self.waiting)) from None

    def column(self, name: str) -> None:
        spool = self.lists[name] = self.stack.enter_context(closing(Spool())) if self.state.carry else None
        for count, _ in enumerate(self.cursor.entries("]"), 1):
            self.state.check_rows(count)
            value, _ = _outside_rows(self.cursor)
            if spool is not None:
                spool.append(value)

    def with_columns(self, rows: Spool) -> Iterator[ParsedRow]:
        columns = {name: spool for name, spool in self.lists.items() if spool}
        for name, spool in columns.items():
            if len(spool) != len(rows):
                raise InvalidBatch(
                    f"found {len(spool)} {quote(name)} and {len(rows)} rows, expected as many of each"
                )
        for (text, flat), *values in zip(rows, *columns.values(), strict=True):
            row, fields, nbytes = self.reader.read(text, flat)
            yield row, dict(zip(columns, values, strict=True)) | (fields or {}), nbytes

    def record(self, fields: dict[str, Any]) -> ParsedRow:
        """The object as one row. It must show a vector clearly, or a misspelt "vectors" would be one."""
        if isinstance(kinds := fields.get("embeddings"), dict) and not self.named:
            for kind in ("int8", "uint8", "base64"):
                if kinds.get(kind):
                    advice = flag("vector_column", f"embeddings.{kind}")
                    raise InvalidBatch(f"the response has no float embeddings; to read these, give {advice}")
        clear = (c for c in candidates(fields) if c.form == "sparse" or (c.is_named and c.form != "unknown"))
        is_alone = fields.keys() - {"id"} in ({"vector"}, {"embedding"}) and not isinstance(
            fields.get("id"), dict
        )
        if self.named or any(clear) or is_alone:
            self.state.first_line = 1
            return self.reader.record(fields, 0)
        if unknown := [name for name in fields if name not in _BESIDE_VECTORS]:
            raise _unknown(unknown[0])
        raise InvalidBatch(f'the field "vectors" is missing; expected {_SHAPES}')


def _outside_rows(cursor: Cursor) -> tuple[Any, int]:
    """The next value, which is not a row, and its length. An error in it is given a line and no row."""
    try:
        return load(text := cursor.value()), len(text)
    except IsosketchError as error:
        raise locate(error, line=cursor.line()) from None


def _unknown(name: str) -> InvalidOption:
    return InvalidOption(
        f"unknown field {quote(name)}; expected {_SHAPES}. Put options in the query, and ids in records "
        '(orient="records" in pandas). JSON Lines needs application/x-ndjson, or .jsonl'
    )


def read_json_lines(buffers: Iterator[Buffer], state: ReadState) -> Iterator[ParsedRow]:
    """Read rows or records that are separated by white space. A record may span several lines."""
    cursor, reader = Cursor(buffers, state), RowReader(state)
    action: dict[str, Any] = {}
    while first := cursor.peek():
        state.line = cursor.line()
        # Joining files can leave a byte-order mark between two lines.
        if first == "\xef" and all(map(cursor.accept, "\xef\xbb\xbf")) and not (first := cursor.peek()):
            return
        if first == "[" and cursor.first_inside() in ("[", "{"):
            raise row_error(
                "found a nested list or object, expected a number; "
                "a single JSON document needs application/json, or .json"
            )
        if first not in '[{"':
            found = quote(decode(cursor.value()[:41])) if first not in ",:]}" else repr(first)
            raise row_error(f"found {found}, expected a JSON list or object on each line", kind=MalformedBody)
        text = cursor.value()
        if first != "{":
            yield reader.read(text, cursor.flat)
        elif _is_bulk_action(value := reader.load(text)):
            (action,) = value.values()
        elif _is_response(value):
            yield from _Document(Cursor(iter([text]), state), RowReader(state), state).rows()
        else:
            for row, fields, nbytes in line_records(value, len(text), reader, state):
                yield row, action | (fields or {}), nbytes
            action = {}


def _is_bulk_action(value: dict[str, Any]) -> bool:
    """Whether this is the line that gives the next document its ``_id`` in Elasticsearch's bulk format."""
    target = value.get("index", value.get("create"))
    return (
        len(value) == 1
        and isinstance(target, dict)
        and target.keys() <= {"_index", "_id", "_type", "routing"}
    )


def _is_response(value: dict[str, Any]) -> bool:
    """Whether a line is a whole response. A record's own "embeddings" may be one document's many vectors."""
    if isinstance(hits := value.get("hits"), dict):
        return isinstance(hits.get("hits"), list)
    rows = value.get("embeddings")
    if isinstance(rows, list):
        is_batch = bool(rows) and isinstance(rows[0], list | dict)
        return is_batch and bool(len(value) == 1 or value.keys() & {"total_duration", "texts", "ids"})
    return isinstance(rows, dict) and "texts" in value


def read_json_file(buffers: Iterator[Buffer], state: ReadState) -> Iterator[ParsedRow]:
    """Read a ``.json`` file. Spark and pandas also use that extension for JSON Lines.

    The file is JSON Lines if its first line is a whole value and another value follows.
    """
    first = next(buffers, b"")
    line, _, rest = first.partition(b"\n")
    is_lines = rest.lstrip()[:1] in (b"{", b"[") and is_json(line)
    return (read_json_lines if is_lines else read_json)(itertools.chain([first], buffers), state)


def _holds_nan(value: Any) -> bool:
    if isinstance(value, list | tuple | dict):
        return any(map(_holds_nan, value.values() if isinstance(value, dict) else value))
    return isinstance(value, float) and not math.isfinite(value)


class JsonLinesWriter(Writer):
    """Writes one record on each line."""

    holds_columns = "any"

    def note_changes(self, name: str, values: list[Any]) -> None:
        super().note_changes(name, values)
        if _holds_nan(values):
            self.note(name, "holds NaN or infinity, which JSON cannot hold, so they are written as null")

    def rows(self, sketches: NDArray[Any], missing: Mask) -> Iterator[bytes]:
        return (b"null" if gap else json_numbers(row) for row, gap in zip(sketches, missing, strict=True))

    def records(self, sketches: NDArray[Any], columns: Columns, missing: Mask) -> Iterator[bytes]:
        keys = [as_json(name) for name in columns]
        last = as_json(self.sketch_name())
        cells = self.cells(columns, len(sketches), lambda _, value: as_json(value))
        for sketch, values in zip(self.rows(sketches, missing), cells, strict=True):
            fields = "".join(f"{key}:{value}," for key, value in zip(keys, values, strict=True))
            yield b"%b%b}" % (f"{{{fields}{last}:".encode(), sketch)

    def append(self, sketches: NDArray[Any], columns: Columns, missing: Mask) -> None:
        self.file.writelines(record + b"\n" for record in self.records(sketches, columns, missing))


class JsonWriter(JsonLinesWriter):
    """Writes the service's JSON response. If there are other columns, each row is a record."""

    def start(self) -> None:
        self.file.write(f'{{"projection_id":{as_json(self.codec.spec.id)},"vectors":['.encode())

    def append(self, sketches: NDArray[Any], columns: Columns, missing: Mask) -> None:
        as_records = columns or self.options.column
        rows = self.records(sketches, columns, missing) if as_records else self.rows(sketches, missing)
        self.file.writelines((b",\n" if n else b"\n") + row for n, row in enumerate(rows, self.n_written))

    def finish(self) -> None:
        self.file.write(b"\n]}\n")
