"""Parquet files."""

import itertools
import tempfile
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

from isosketch import wire
from isosketch.errors import InvalidBatch, MalformedBody, quote
from isosketch.formats.arrays import dense_rows
from isosketch.formats.arrow.metadata import pandas_categoricals
from isosketch.formats.arrow.tables import (
    SAMPLE_ROWS,
    TableReader,
    TableWriter,
    number_column,
    reporting_damage,
)
from isosketch.formats.reading import CHUNK_TEXT_NBYTES, CHUNK_VALUES, Chunk, ReadState, chunk_rows
from isosketch.formats.text.decoding import FREE_NBYTES, check_expansion

_UNITS = {"us": "microseconds", "ns": "nanoseconds"}
_ROW_GROUP_NBYTES = 2**24
_TEXT_TYPES = (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())
# pyarrow reads these logical types as plain bytes, text or records, and cannot write them again.
_LOST_TYPES = ("INTERVAL", "BSON", "ENUM")


def read_parquet(file: IO[bytes], state: ReadState) -> Iterator[Chunk]:
    with reporting_damage("Parquet"):
        yield from _Reader(file, state).chunks()


def _check_footer(metadata: Any) -> None:
    """Raise if the size statistics of a column are damaged.

    pyarrow 26 aborts the process when it is asked for such a column's metadata. Reading the column raises
    an exception for the same damage. The source here is empty, so no data is read.
    """
    nothing = pq.ParquetFile(pa.BufferReader(b""), metadata=metadata, pre_buffer=False)
    for group, column in itertools.product(range(metadata.num_row_groups), range(metadata.num_columns)):
        try:
            nothing.reader.read_row_group(group, [column], use_threads=False)
        except OSError as error:
            if "histogram" in str(error) or "Unencoded" in str(error):
                raise


class _Reader:
    def __init__(self, file: IO[bytes], state: ReadState) -> None:
        self.source, self.state = file, state
        self.metadata = metadata = pq.read_metadata(file)
        _check_footer(metadata)
        stated = self.open().schema_arrow
        # How many rows to read at a time from each row group, judged by its stated uncompressed size.
        self.steps = []
        unpacked = 0
        repetitive = {field.name for field in stated if field.type in _TEXT_TYPES}
        # fastparquet marks a categorical column only in pandas' metadata.
        categorical = repetitive & pandas_categoricals(stated.metadata or {})
        for group in map(metadata.row_group, range(metadata.num_row_groups)):
            parts = [group.column(i) for i in range(group.num_columns)]
            nbytes = sum(max(part.total_uncompressed_size, 4 * part.num_values, 0) for part in parts)
            unpacked += max(nbytes, group.num_rows)
            self.steps.append(chunk_rows(nbytes // max(4 * group.num_rows, 1)))
            repetitive -= {p.path_in_schema for p in parts if p.total_uncompressed_size > CHUNK_TEXT_NBYTES}
        check_expansion(unpacked, state.nbytes)
        unit = self.int96_unit(stated) if state.carry else "us"
        self.schema = self.open(unit, categorical).schema_arrow
        # A text column that is small on disk may repeat one long value. So it is read as a dictionary, and
        # is measured before it is expanded.
        self.file = self.open(unit, repetitive | categorical)
        state.n_rows = metadata.num_rows
        for leaf in metadata.schema if state.carry else ():
            if leaf.converted_type in _LOST_TYPES or (
                leaf.logical_type.type == "TIME" and "UTC=true" in str(leaf.logical_type)
            ):
                self.note(leaf.path, f"keeps its values, but loses Parquet's type {leaf.logical_type}")

    def open(self, int96_unit: str = "us", dictionaries: Iterable[str] = ()) -> Any:
        # Without a buffer size, pyarrow reads a whole row group at once.
        return pq.ParquetFile(
            self.source,
            metadata=self.metadata,
            buffer_size=2**16,
            pre_buffer=False,
            read_dictionary=sorted(dictionaries),
            coerce_int96_timestamp_unit=int96_unit,
        )

    def note(self, name: str, text: str) -> None:
        self.state.notes[f"column {name}"] = f"The column {quote(name)} {text}."

    def int96_unit(self, in_microseconds: Any) -> str:
        """The unit in which to read INT96 timestamps, which Spark writes.

        Nanoseconds in 64 bits reach only from 1677 to 2262, so they are used only if a value needs them.
        """
        files = self.open("us"), self.open("ns")
        finer = zip(in_microseconds, files[1].schema_arrow, strict=True)
        names = [coarse.name for coarse, fine in finer if coarse.type != fine.type]
        if not names:
            return "us"
        needs_nanoseconds, fits_nanoseconds = False, True
        batches = (
            file.iter_batches(min(self.steps, default=1), columns=names, use_threads=False) for file in files
        )
        for coarse, fine in zip(*batches, strict=True):
            # Outside the range, the unchecked cast and the reading in nanoseconds overflow in the same way.
            wrapped = coarse.cast(fine.schema, safe=False)
            needs_nanoseconds |= not wrapped.equals(fine)
            fits_nanoseconds &= wrapped.cast(coarse.schema, safe=False).equals(coarse)
        unit = "ns" if needs_nanoseconds and fits_nanoseconds else "us"
        for name in names:
            change = "cut to" if needs_nanoseconds and not fits_nanoseconds else "kept as"
            self.note(name, f"holds INT96 timestamps, which are {change} {_UNITS[unit]} in 64 bits")
        return unit

    def batches(self, names: list[str], step: int, group: int) -> Iterator[dict[str, Any]]:
        # pyarrow takes a dot in a name for a path, so columns are selected by the positions of their leaves.
        paths = self.file.reader.column_paths
        leaves = [i for i, path in enumerate(paths) if path[0] in names]
        for batch in self.file.reader.iter_batches(step, [group], column_indices=leaves, use_threads=False):
            yield {name: self.expand(name, batch.column(name)) for name in names}

    def expand(self, name: str, values: Any) -> Any:
        """Validate a column, and give it its own type again if it was read as a dictionary."""
        kind = self.schema.field(name).type
        values.validate(full=True)
        if values.type == kind:
            return values
        if pa.types.is_dictionary(values.type):
            nbytes = pc.sum(pc.binary_length(values.dictionary).take(values.indices)).as_py() or 0
            if nbytes > FREE_NBYTES:
                check_expansion(nbytes, values.nbytes)
        return values.cast(kind)

    def sample(self, name: str) -> Any:
        for group, step in enumerate(self.steps):
            if self.metadata.row_group(group).num_rows:
                for table in self.batches([name], min(SAMPLE_ROWS, step), group):
                    return table[name]
        return pa.nulls(0, self.schema.field(name).type)

    def chunks(self) -> Iterator[Chunk]:
        reader = TableReader(self.schema, self.sample, self.state)
        wanted = list(dict.fromkeys([*reader.others.values(), *(reader.data if reader.path else [])]))
        for group, step in enumerate(self.steps):
            numbers = None if reader.path else self.number_rows(reader.data, step, group, reader.n_rows)
            tables = self.batches(wanted, step, group) if wanted else None
            end = reader.n_rows + self.metadata.row_group(group).num_rows
            while reader.n_rows < end:
                table = next(tables, None) if tables else {}
                if table is None:
                    raise MalformedBody(f"row group {group} has fewer rows than it claims")
                yield reader.chunk(table, next(numbers) if numbers else None)

    def number_rows(self, names: list[str], step: int, group: int, first_row: int) -> Iterator[NDArray[Any]]:
        """The rows of a row group that has one column for each dimension.

        Reading all columns together would hold a page and a dictionary for each in memory. So a few columns
        at a time are copied to a scratch file, which is then read as an array in Fortran order.
        """
        shape = n_rows, width = self.metadata.row_group(group).num_rows, len(names)
        together = CHUNK_VALUES // n_rows + 1
        with tempfile.SpooledTemporaryFile(4 * CHUNK_VALUES) as spool:
            for start in range(0, width, together):
                table = self.file.read_row_group(group, names[start : start + together], use_threads=False)
                for column, name in enumerate(names[start : start + together], start):
                    spool.write(number_column(table.column(name), name, column, first_row).data)
            spool.seek(0)
            yield from dense_rows(spool, wire.Header(np.dtype(np.float64), True, shape, 0), shape, step)


class ParquetWriter(TableWriter):
    def start(self) -> None:
        super().start()
        self.waiting: list[Any] = []
        encoded = self.names
        if b'"fastparquet"' in self.schema.metadata.get(b"pandas", b""):
            # fastparquet gives text another dtype if it is stored with a dictionary.
            encoded = [field.name for field in self.arrow_schema if pa.types.is_dictionary(field.type)]
        try:
            self.writer = pq.ParquetWriter(self.file, self.arrow_schema, use_dictionary=encoded)
        except pa.ArrowException as error:
            raise InvalidBatch(f"Parquet cannot hold a column ({error}); write .arrow instead") from None
        self.output.stack.enter_context(self.writer)

    def write_batch(self, batch: Any) -> None:
        self.waiting.append(batch)
        if sum(batch.nbytes for batch in self.waiting) > _ROW_GROUP_NBYTES:
            self.finish()

    def finish(self) -> None:
        if self.waiting:
            self.writer.write_table(pa.Table.from_batches(self.waiting))
            self.waiting.clear()
