"""A search over files, in one pass. It holds one chunk, the queries, and the nearest rows so far."""

import dataclasses
import json
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from isosketch.cli.datasets import Dataset, needs_format, open_dataset
from isosketch.cli.jobs import Job
from isosketch.cli.options import ReadFlags
from isosketch.cli.output_folder import check_projection
from isosketch.errors import InvalidBatch
from isosketch.formats.reading import Chunk, chunk_rows, gather, select
from isosketch.formats.writing import as_json, plain_values
from isosketch.sketch.projector import Projector, search_exactly_in_chunks, search_in_chunks
from isosketch.sketch.search import ExactSearch, Search

Record = dict[str, Any]


def flags_for(path: Path, reading: ReadFlags) -> ReadFlags:
    """A search has several inputs, so --input-format applies only to one whose name gives no format."""
    return reading if needs_format(path) else dataclasses.replace(reading, input_format=None)


def search(
    job: Job,
    sketches: Path,
    sketch_column: str | None,
    originals: Path | None,
    reading: ReadFlags,
    k: int,
    confidence: float,
) -> Record:
    """Search for the rows of ``job``. The result is the JSON object that docs/cli.md describes."""
    projector = job.projector
    check_projection(sketches, projector.id)
    queries, held = [], []
    for chunk in job.dataset.chunks("Reading"):
        # This finds a query that cannot be projected, while its file and row are known.
        job.project(chunk, local=True)
        queries += _records(job.dataset, chunk, np.arange(chunk.vectors.shape[0]))
        held.append(Chunk(chunk.vectors))
    batch = gather(held, projector.spec.input_dim)
    held.clear()

    with ExitStack() as stack:
        sketch_flags = flags_for(
            sketches, ReadFlags(input_format=reading.input_format, vector_column=sketch_column)
        )
        stored = stack.enter_context(
            open_dataset(sketches, sketch_flags, carry=True, codec=projector.spec.codec)
        )
        running: Search | ExactSearch
        if originals is None:
            running, vectors = search_in_chunks(projector, batch, k), None
        else:
            running = search_exactly_in_chunks(projector, batch, k, confidence)
            opened = open_dataset(originals, flags_for(originals, reading), projector.spec.input_dim)
            vectors = _Originals(stack.enter_context(opened), stored, projector)
        records: dict[int, Record] = {}
        for chunk in stored.chunks("Searching"):
            first = running.n_rows
            if isinstance(running, ExactSearch):
                assert vectors is not None
                vectors.search(running, chunk)
            else:
                try:
                    running.add(chunk.vectors)
                except InvalidBatch as error:
                    raise stored.locate(chunk.locate(error)) from None
            nearest = np.unique(running.result().indices)
            old, new = np.split(nearest, [np.searchsorted(nearest, first)])
            records = {number: records[number] for number in old.tolist()}
            records.update(zip(new.tolist(), _records(stored, chunk, new - first), strict=True))
        if vectors is not None:
            vectors.check_end()

    indices, distances, reads = running.result()
    for query, numbers, found in zip(queries, indices.tolist(), distances.tolist(), strict=True):
        pairs = zip(numbers, found, strict=True)
        query["neighbors"] = [records[number] | {"distance": distance} for number, distance in pairs]
    facts = {"projection_id": projector.id, "n_sketches": running.n_rows, "exact": originals is not None}
    return facts | {"reads": reads, "results": queries}


def _records(dataset: Dataset, chunk: Chunk, positions: NDArray[np.int64]) -> list[Record]:
    """The place and the other columns of some of a chunk's vectors, given by their rising positions."""
    if not positions.size:
        return []
    numbers = chunk.row_numbers[positions]
    wanted = np.zeros(chunk.n_rows, bool)
    wanted[numbers - chunk.first_row] = True
    columns = {name: plain_values(name, select(values, wanted)) for name, values in chunk.columns.items()}
    records = []
    for position, number in enumerate(numbers.tolist()):
        shard, row = dataset.find(number)
        place = {"file": shard.name, "row": row} if dataset.is_folder else {"row": row}
        fields = {name: values[position] for name, values in columns.items()}
        records.append(place | {"columns": json.loads(as_json(fields))})
    return records


class _Originals:
    """The vectors behind the sketches, read in step with them."""

    def __init__(self, dataset: Dataset, stored: Dataset, projector: Projector) -> None:
        self._dataset, self._stored, self._projector = dataset, stored, projector
        # An extension can affect the order of names. Sorted by stem, both folders have the same order.
        order = {shard.stem: position for position, shard in enumerate(stored.shards)}
        if all(shard.stem in order for shard in dataset.shards):
            dataset.shards.sort(key=lambda shard: order[shard.stem])
        self._pieces = self._read()
        self._waiting: Any = np.empty((0, 0))

    def _read(self) -> Iterator[Any]:
        """The rows in pieces. An .npy file is mapped, so that only the rows that are needed are read."""
        dataset = self._dataset
        for shard, chunks in dataset.by_shard(None):
            if not (
                dataset.can_reread
                and shard.format_name == "npy"
                and dataset.reading.on_missing in (None, "error")
            ):
                yield from (chunk.vectors for chunk in chunks)
                continue
            with dataset.open(shard, carry=False) as source:
                n_rows, step = source.n_rows or 0, chunk_rows(source.input_dim or 1)
            for start in range(0, n_rows, step):
                # Each piece has its own map, so that the pages of earlier pieces are released.
                yield np.atleast_2d(np.load(shard.path, mmap_mode="r"))[start : start + step]

    def search(self, running: ExactSearch, chunk: Chunk) -> None:
        """Add a chunk of sketches to the search, with their originals."""
        done = 0
        while done < chunk.vectors.shape[0]:
            if not self._waiting.shape[0] and not self._refill():
                raise InvalidBatch(
                    f"{self._dataset.name} has fewer vectors than {self._stored.name} has sketches"
                )
            sketches = chunk.vectors[done : done + self._waiting.shape[0]]
            vectors, self._waiting = self._waiting[: sketches.shape[0]], self._waiting[sketches.shape[0] :]
            try:
                self._check_match(vectors, sketches)
                running.add(sketches, vectors)
            except InvalidBatch as error:
                if error.context.get("file") == "originals":
                    error = InvalidBatch(
                        f"its vector in {self._dataset.name}: {error.problem}", row=error.context.get("row")
                    )
                raise self._stored.locate(chunk.locate(error.shifted(done))) from None
            done += sketches.shape[0]

    def _check_match(self, vectors: Any, sketches: Any) -> None:
        """Project the first and the last vector again. That finds another file, order or projection."""
        for row in 0, len(sketches) - 1:
            try:
                sketch = self._projector.project(vectors[row : row + 1])
            except InvalidBatch as error:
                raise error.at(file="originals", row=row) from None
            if not np.array_equal(sketch[0], sketches[row]):
                raise InvalidBatch(
                    f"this sketch was not made from the same row of {self._dataset.name} by "
                    f"{self._projector.id}; give the vectors and the projection that made the sketches",
                    row=row,
                )

    def _refill(self) -> bool:
        """Take the next piece. Returns False if there is none."""
        piece = next((piece for piece in self._pieces if piece.shape[0]), None)
        if piece is not None:
            self._waiting = piece
        return piece is not None

    def check_end(self) -> None:
        if self._waiting.shape[0] or self._refill():
            raise InvalidBatch(f"{self._dataset.name} has more vectors than {self._stored.name} has sketches")
