"""Standard input and output, rows without a vector, and reading a file of sketches back."""

import gzip
import io
import json
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from isosketch import Projector
from isosketch.errors import InvalidBatch, InvalidInput, InvalidOption
from isosketch.formats import FORMATS, reading
from isosketch.formats.files import open_batches, open_output, open_sketches, read_file
from isosketch.formats.options import WriteOptions
from tests.support import needs
from tests.support.codecs import codec

X = np.random.default_rng(0).standard_normal((10, 20)).astype(np.float32)
COLUMNS = {
    "id": [f"d{i}" for i in range(10)],
    "sketch": [[0.5] * 20] * 10,
    "x0": ["1.5"] * 10,
    "t": ["a,\tb"] * 10,
}
MISSING = np.isin(np.arange(10), [0, 1, 2, 3, 6, 9])


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(reading, "CHUNK_ROWS", 4)


@pytest.fixture(params=FORMATS)
def path(request, tmp_path):
    if FORMATS[request.param].requires:
        needs.module("pyarrow")
    return tmp_path / f"y.{request.param}"


class Pipe(io.BytesIO):
    def seekable(self):
        return False

    def seek(self, *_):
        raise io.UnsupportedOperation

    tell = seek


def from_stdin(monkeypatch, data, file_format):
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=Pipe(data)))
    return read_file("-", 20, file_format=file_format)


def write(path, file_format=None):
    with open_output(path, codec(20), file_format=file_format) as output:
        output.write(X, {"id": COLUMNS["id"]})


def test_standard_input_is_read_or_clearly_refused(path, monkeypatch):
    write(path)
    file_format, data = path.suffix[1:], path.read_bytes()
    if file_format in ("parquet", "npz", "arrow", "feather"):
        with pytest.raises(InvalidOption, match="index at the end"):
            from_stdin(monkeypatch, data, file_format)
        return
    assert np.array_equal(from_stdin(monkeypatch, data, file_format), X)
    with pytest.raises(InvalidInput, match=r"standard input: .*(cut off|cells)"):
        from_stdin(monkeypatch, data[:-45], file_format)


def test_standard_output_is_written_or_clearly_refused(path, monkeypatch):
    monkeypatch.setattr(sys, "stdout", SimpleNamespace(buffer=(pipe := Pipe())))
    if path.suffix in (".npy", ".npz"):
        with pytest.raises(InvalidOption, match="cannot go to standard output"):
            write("-", path.suffix[1:])
        return
    write("-", path.suffix[1:])
    path.write_bytes(pipe.getvalue())
    assert np.array_equal(read_file(path, 20), X)


def test_a_pipe_may_hold_gzip_or_fortran_order_but_not_two_arrays(monkeypatch):
    np.save(array := io.BytesIO(), np.asfortranarray(X))
    assert np.array_equal(from_stdin(monkeypatch, array.getvalue(), "npy"), X)
    assert np.array_equal(from_stdin(monkeypatch, gzip.compress(json.dumps(X.tolist()).encode()), "json"), X)
    np.save(array := io.BytesIO(), X)
    with pytest.raises(InvalidInput, match="more data follows"):
        from_stdin(monkeypatch, array.getvalue() * 2, "npy")


@pytest.mark.parametrize("output_type", ["float32", "float16", "int8", "bits", "trellis"])
def test_sketches_are_read_back_exactly(path, output_type):
    stored = Projector({"input_dim": 20, "output_dim": 20, "seed": 1, "output_type": output_type}).spec.codec
    if stored.dtype.kind == "f":
        rows = X.astype(stored.dtype)
    else:
        rows = np.random.default_rng(0).integers(0, 256, (10, stored.width)).astype(stored.dtype)
    if stored.signs_only:
        rows = np.packbits(X > 0, axis=1)
    with open_output(path, stored) as output:
        output.write(rows, COLUMNS)
    with open_sketches(path, stored) as source:
        chunks = list(source)
    found = np.concatenate([chunk.vectors for chunk in chunks])
    assert (found.dtype, found.tobytes(), len(chunks)) == (rows.dtype, rows.tobytes(), 3)
    if not output.dropped:
        assert [str(value) for chunk in chunks for value in chunk.columns["id"]] == COLUMNS["id"]
        assert len(chunks[0].columns) == len(COLUMNS)


def test_sketches_of_another_type_or_projection_are_refused(path):
    write(path)
    with pytest.raises(InvalidInput), open_sketches(path, codec(30, "int8")) as source:
        list(source)


def test_a_row_without_a_vector_stops_the_file_or_is_skipped_or_kept(path):
    holds_columns = path.suffix not in (".npy", ".raw", ".fvecs")
    options = WriteOptions("embedding" if holds_columns else None, keep_missing=True)
    with open_output(path, codec(20), options=options) as output:
        output.write(X[~MISSING], {"id": COLUMNS["id"]}, MISSING)
    assert (output.n_rows, output.n_written) == (4, 10)
    with pytest.raises(InvalidBatch, match=r"row 0.*--on-missing skip"):
        open_batches(path, 20, on_missing="error").__enter__()
    width = 20 if path.suffix == ".raw" else None
    for opened in open_batches(path, width, on_missing="skip"), open_sketches(path, codec(20)):
        with opened as source:
            chunks = list(source)
        assert np.array_equal(np.concatenate([chunk.vectors for chunk in chunks]), X[~MISSING])
        assert np.concatenate([chunk.row_numbers for chunk in chunks]).tolist() == [4, 5, 7, 8]
        assert source.notes == ["Skipped 6 rows without a vector."]
        if holds_columns:
            assert [str(v) for chunk in chunks for v in chunk.present_columns()["id"]] == [
                "d4",
                "d5",
                "d7",
                "d8",
            ]


@pytest.mark.parametrize("gap", [{"v": None}, {"v": []}, {"v": ""}, {"v": [None, None]}, {}])
@pytest.mark.parametrize("place", [0, 1])
def test_every_way_to_lack_a_vector_counts_as_missing(tmp_path, gap, place):
    records = [{"id": 1, "v": [0.5, 1]}]
    records.insert(place, {"id": 2, **gap})
    (path := tmp_path / "x.json").write_text(json.dumps(records))
    with open_batches(path, on_missing="keep") as source:
        (chunk,) = source
    assert (chunk.vectors.tolist(), chunk.missing.argmax()) == ([[0.5, 1]], place)
    assert chunk.columns["id"] == [record["id"] for record in records]


@pytest.mark.parametrize(
    "text", ["a,b\n1.5,2.5\n1.5,\n", "a,b\n1.5,2.5\nnan,inf\n", 'v\n"[1,2]"\n"[1,nan]"\n']
)
def test_a_damaged_vector_is_not_missing(tmp_path, text):
    (path := tmp_path / "x.csv").write_text(text)
    with pytest.raises(InvalidBatch, match="row 1"):
        open_batches(path, on_missing="skip").__enter__()


def test_integer_sketches_cannot_be_kept_missing_in_an_array(tmp_path):
    with pytest.raises(InvalidOption, match="no null"):
        open_output(
            tmp_path / "y.npy", codec(20, "int8"), options=WriteOptions(keep_missing=True)
        ).__enter__()
