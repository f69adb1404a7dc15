"""The fuzzer's check: any bytes must give a finite batch of the right width, or an isosketch error.

The first byte of an input picks the width and the options. The tests replay past findings through ``check``.
"""

import io
import json
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import scipy.sparse

from isosketch import Spec, wire
from isosketch.errors import InvalidInput
from isosketch.formats import bodies
from isosketch.formats.files import open_batches, open_output
from isosketch.formats.options import ReadOptions

OPTIONS = [
    ReadOptions(),
    ReadOptions(header=True),
    ReadOptions(header=False, quotes=False),
    ReadOptions(id_columns="0"),
    ReadOptions(id_columns="none"),
    ReadOptions(vector_column="1"),
    ReadOptions(delimiter="semicolon", decimal="comma"),
    ReadOptions(skip_lines=1, charset="cp1252"),
]
CODEC = Spec.parse({"input_dim": 3, "output_dim": 1, "seed": 1}).codec
OUTPUTS = ["jsonl", "csv", "npz", "pgvector"]
BODY_TYPES = {"json": wire.JSON, "jsonl": wire.JSONL, "csv": wire.CSV, "npy": wire.NPY}
# "arrays" is an .npz whose members are fuzzed inside a valid archive, to get past its checksums.
TARGETS = [*BODY_TYPES, "fvecs", "npz", "arrays", "parquet", "arrow"]
MEMBER = b"\n--"


def check(target, data):
    if not data:
        return
    settings, data = data[0], data[1:]
    input_dim, options = (3, None)[settings & 1], OPTIONS[settings >> 1 & 7]
    if target == "arrays":
        target, data = "npz", archive(data)
    # Files are slow, so only one body in four is also read as one.
    from_file = None
    if target not in BODY_TYPES or settings >> 6 == 3:
        from_file = read_and_write(target, data, input_dim, options, OUTPUTS[settings >> 4 & 3])
    if target not in BODY_TYPES:
        return
    try:
        batch = bodies.read_batch(data, BODY_TYPES[target], input_dim, options)
    except InvalidInput as error:
        error.detail.encode()
        assert from_file is None or data.startswith((b"\x1f\x8b", b"\x93NUMPY"))
        return
    if from_file is not None and batch.shape[0]:
        assert (scipy.sparse.csr_array(batch) != scipy.sparse.vstack(from_file)).nnz == 0
    if target == "json" and data.isascii() and b"\0" not in data:
        compare_with_python(json.loads(data), batch)


def compare_with_python(document, batch):
    rows = document.get("vectors") if isinstance(document, dict) else document
    if rows and all(isinstance(row, list) for row in rows):
        assert all(type(value) in (int, float) for row in rows for value in row)
        assert np.array_equal(np.array(rows, np.float64).astype(np.float32), batch)


def archive(data):
    pairs = (member.partition(b"=") for member in data.split(MEMBER))
    members = {name[:20].decode("latin-1").replace("\0", "0"): content for name, _, content in pairs}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as zipped:
        for name, content in members.items():
            zipped.writestr(f"{name}.npy", content)
    return buffer.getvalue()


def read_and_write(file_format, data, input_dim, options, output_format):
    """The file's chunks, or None if it is rejected. Its other columns are passed to a writer."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, f"in.{file_format}")).write_bytes(data)
        batches = []
        try:
            with open_batches(path, input_dim, options) as source:
                chunks = list(source)
        except InvalidInput as error:
            error.detail.encode()
            return None
        for chunk in chunks:
            vectors = scipy.sparse.csr_array(chunk.vectors)
            assert vectors.dtype == np.float32
            assert np.isfinite(vectors.data).all()
            assert vectors.shape[1] == (input_dim or source.input_dim)
            assert all(len(column) == vectors.shape[0] for column in chunk.columns.values())
            batches.append(vectors)
        if chunks and chunks[0].columns:
            try:
                with open_output(Path(folder, f"out.{output_format}"), CODEC) as output:
                    output.write(np.zeros((batches[0].shape[0], 1), np.float32), chunks[0].columns)
            except InvalidInput as error:
                error.detail.encode()
        return batches
