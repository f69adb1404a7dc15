import gzip
import io
import json
import tracemalloc

import numpy as np
import pytest

from isosketch import wire
from isosketch.errors import (
    InvalidBatch,
    InvalidOption,
    LimitExceeded,
    MalformedBody,
    UnsupportedFormat,
)
from isosketch.formats import bodies
from isosketch.formats.bodies import read_batch
from isosketch.formats.options import ReadOptions
from isosketch.wire import CSV, JSON, JSONL, NPY, RAW

X = np.arange(12, dtype=np.float32).reshape(4, 3)


def saved(array, version=None):
    buffer = io.BytesIO()
    np.lib.format.write_array(buffer, array, version)
    return buffer.getvalue()


@pytest.mark.parametrize("dtype", ["<f2", ">f2", "<f4", ">f4", "<f8", ">f8", "i1", "u1", ">i2", "<i4", ">u8"])
@pytest.mark.parametrize("order", ["C", "F"])
def test_npy_of_any_number_type_and_order_gives_the_same_rows(dtype, order):
    batch = read_batch(saved(X.astype(dtype, order=order)), NPY, 3)
    assert batch.flags.c_contiguous
    assert batch.tobytes() == X.tobytes()


@pytest.mark.parametrize("version", [(1, 0), (2, 0), (3, 0)])
@pytest.mark.parametrize("content_type", [NPY, None])
def test_npy_of_any_version_is_read_even_without_its_content_type(version, content_type):
    assert np.array_equal(read_batch(saved(X, version), content_type, None), X)


@pytest.mark.parametrize(("array", "rows"), [(X[0], 1), (X[:0], 0), (np.array([]), 0)])
def test_npy_may_hold_one_vector_or_none(array, rows):
    assert read_batch(saved(array), NPY, 3).shape == (rows, 3)


@pytest.mark.parametrize(("content_type", "body"), [(NPY, saved(X)), (RAW, X.tobytes())], ids=["npy", "raw"])
def test_binary_float32_is_not_copied_in_or_out(content_type, body):
    body = bytearray(body)
    batch = read_batch(body, content_type, 3)
    assert np.array_equal(batch, X)
    assert np.shares_memory(batch, np.frombuffer(body, np.uint8))
    assert np.shares_memory(np.frombuffer(wire.write_sketches(batch, RAW), np.uint8), batch)


@pytest.mark.parametrize(
    ("body", "content_type", "kind", "message"),
    [
        (saved(X)[:-1], NPY, MalformedBody, "48 bytes, but 47"),
        (saved(X) + b"\0" * 12, NPY, MalformedBody, "48 bytes, but 60"),
        (saved(X)[:40], NPY, MalformedBody, "cut off"),
        (
            saved(X).replace(b"(4, 3), }" + b" " * 12, b"(4000000000000, 3), }"),
            NPY,
            MalformedBody,
            "states shape",
        ),
        (saved(X).replace(b"(4, 3), ", b"(-4, 3),"), NPY, MalformedBody, "no valid"),
        (saved(np.array([[1, None, 3]], object)), NPY, InvalidBatch, "pickled"),
        (saved(X.astype(bool)), NPY, InvalidBatch, "holds bool"),
        (saved(X.astype(complex)), NPY, InvalidBatch, "c16"),
        (saved(X.astype(str)), NPY, InvalidBatch, "holds str"),
        (saved(np.zeros(2, [("a", "f4")])), NPY, InvalidBatch, "records"),
        (saved(X[None]), NPY, InvalidBatch, r"shape \(1, 4, 3\)"),
        (saved(X.T), NPY, InvalidBatch, "found 4 values, expected 3.*transposed"),
        (saved(np.array([[1, 2, 3], [1, 2, 1e39]])), NPY, InvalidBatch, "row 1, column 2"),
        (X.tobytes(), NPY, MalformedBody, "NUMPY"),
        (X.tobytes()[:-4], RAW, MalformedBody, "row 3: found 8 bytes, expected 12"),
        (saved(np.zeros(1, "f4")), RAW, MalformedBody, "application/x-npy"),
        (gzip.compress(b"[[1,2,3]]"), JSON, UnsupportedFormat, "gzip"),
        (b"", "image/png", UnsupportedFormat, "text/csv"),
        (b"", "multipart/form-data; boundary=x", UnsupportedFormat, "--data-binary"),
        (b"[]", "application/json; charset=zlib", InvalidOption, "charset"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_body_is_rejected_with_the_cause(body, content_type, kind, message):
    with pytest.raises(kind, match=message):
        read_batch(body, content_type, 3)


def test_countless_rows_of_no_width_are_rejected():
    with pytest.raises(InvalidBatch, match="found 0 values"):
        read_batch(saved(np.empty((10**12, 0))), NPY, None)


def test_blank_lines_are_no_way_around_the_row_limit():
    with pytest.raises(LimitExceeded, match="lines"):
        read_batch(b"\n" * 2**20, CSV, 3, max_rows=1000)


def test_raw_rows_need_a_width_and_only_one():
    with pytest.raises(InvalidBatch, match=r"\?input_dim="):
        read_batch(X.tobytes(), RAW, None)
    assert read_batch(X.tobytes(), RAW, None, ReadOptions(input_dim=6)).shape == (2, 6)
    with pytest.raises(InvalidOption, match="projection takes 3"):
        read_batch(X.tobytes(), RAW, 3, ReadOptions(input_dim=6))


@pytest.mark.parametrize(
    ("content_type", "body"),
    [(NPY, saved(X)), (RAW, X.tobytes()), (CSV, b"5,2,3\n" * 4), (JSONL, b"[1,2,3]\n" * 4)],
    ids=["npy", "raw", "csv", "jsonl"],
)
def test_the_row_limit_holds_for_every_format(content_type, body):
    assert len(read_batch(body, content_type, 3, max_rows=4)) == 4
    with pytest.raises(LimitExceeded):
        read_batch(body, content_type, 3, max_rows=3)


@pytest.mark.parametrize(
    ("content_type", "body"),
    [
        (NPY, saved(np.ones((1000, 500), "i1"))),
        (
            JSON,
            json.dumps([[1] * 500] * 200 + [{"indices": [], "values": []}], separators=(",", ":")).encode(),
        ),
        (JSONL, b'{"vector":[' + b"0," * 499 + b'0],"x":[' + b"{}," * 50_000 + b"{}]}"),
        (CSV, (b"10," * 499 + b"10\n") * 70),
        (CSV, b"10," * 499 + b"10" + b" \n" * 50_000),
    ],
    ids=["npy", "json", "jsonl", "csv", "blank lines"],
)
def test_the_memory_estimate_covers_the_most_compact_bodies(content_type, body):
    bodies.warm_up()
    tracemalloc.start()
    try:
        read_batch(body, content_type, 500)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= bodies.parse_nbytes(len(body), content_type, 500)
