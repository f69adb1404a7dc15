"""Arrow IPC, in its file format (Feather 2) and its stream format, which Hugging Face datasets use."""

import itertools
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from isosketch.errors import InvalidBatch, InvalidOption
from isosketch.formats.arrow.tables import (
    SAMPLE_ROWS,
    TableReader,
    TableWriter,
    number_column,
    reporting_damage,
)
from isosketch.formats.arrow.unpacking import CheckedStream, check_file
from isosketch.formats.reading import Chunk, Columns, ReadState, chunk_rows
from isosketch.formats.writing import Mask

_FILE_MAGIC = b"ARROW1"


def read_ipc(file: IO[bytes], state: ReadState) -> Iterator[Chunk]:
    """Read either format, one record batch at a time."""
    is_stream = not file.peek(8).startswith(_FILE_MAGIC)  # type: ignore[attr-defined]
    if not is_stream and not file.seekable():
        raise InvalidOption(
            "Arrow's file format keeps its index at the end, so it cannot come from a pipe; "
            "save the data as a file first, or send Arrow's stream format"
        )
    with reporting_damage("Arrow IPC"):
        options = pa.ipc.IpcReadOptions(use_threads=False)
        if is_stream:
            batches = opened = pa.ipc.open_stream(CheckedStream(file), options=options)
        else:
            check_file(file)
            opened = pa.ipc.open_file(file, options=options)
            batches = map(opened.get_batch, range(opened.num_record_batches))
        batches = _valid(batches)
        first = next(batches, None)
        if first is None:
            state.n_rows = 0
        sample = opened.schema.empty_table() if first is None else pa.table(first[:SAMPLE_ROWS])
        # pyarrow cannot look up a name that holds a NUL.
        samples = dict(zip(opened.schema.names, sample.columns, strict=True))
        reader = TableReader(opened.schema, lambda name: samples[name].combine_chunks(), state)
        assert state.schema is not None
        state.schema.from_arrow_stream = is_stream
        for batch in itertools.chain([] if first is None else [first], batches):
            step = chunk_rows(batch.get_total_buffer_size() // (4 * len(batch)))
            for start in range(0, len(batch), step):
                table = dict(zip(batch.schema.names, batch[start : start + step].columns, strict=True))
                if reader.path:
                    yield reader.chunk(table)
                else:
                    columns = [
                        number_column(table[n], n, i, reader.n_rows) for i, n in enumerate(reader.data)
                    ]
                    yield reader.chunk(table, np.column_stack(columns))


def _valid(batches: Iterator[Any]) -> Iterator[Any]:
    for batch in batches:
        batch.validate(full=True)
        if len(batch):
            yield batch


class IpcWriter(TableWriter):
    """Writes the stream format to a pipe or for an input in that format, and otherwise the file format."""

    def is_stream(self) -> bool:
        return self.output.is_pipe or self.schema.from_arrow_stream

    def start(self) -> None:
        super().start()
        # The file format has one dictionary for each column, which later batches can only extend.
        options = pa.ipc.IpcWriteOptions(emit_dictionary_deltas=not self.is_stream())
        new = pa.ipc.new_stream if self.is_stream() else pa.ipc.new_file
        self.writer = new(self.file, self.arrow_schema, options=options)
        self.dictionaries: dict[str, Any] = {}

    def array(self, field: Any, column: Any) -> Any:
        array = super().array(field, column)
        if self.is_stream() or not pa.types.is_dictionary(array.type):
            return array
        known = self.dictionaries.setdefault(field.name, array.dictionary)
        if known.equals(array.dictionary):
            return array
        new = array.dictionary.filter(pc.invert(pc.is_in(array.dictionary, known)))
        known = self.dictionaries[field.name] = pa.concat_arrays([known, new])
        indices = pc.index_in(array.dictionary, known).take(array.indices).cast(array.type.index_type)
        return pa.DictionaryArray.from_arrays(indices, known, ordered=array.type.ordered)

    def append(self, sketches: NDArray[Any], columns: Columns, missing: Mask) -> None:
        try:
            super().append(sketches, columns, missing)
        except pa.ArrowException as error:
            raise InvalidBatch(
                f"Arrow's file format cannot hold a column ({error}); write .arrows instead"
            ) from None

    def write_batch(self, batch: Any) -> None:
        self.writer.write_batch(batch)

    def finish(self) -> None:
        self.writer.close()


class IpcStreamWriter(IpcWriter):
    def is_stream(self) -> bool:
        return True


class IpcFileWriter(IpcWriter):
    def is_stream(self) -> bool:
        return False
