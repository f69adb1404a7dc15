import binascii
import gzip
import io
import json
import tracemalloc

import numpy as np
import pytest
import scipy.sparse

from isosketch import wire
from isosketch.batch import as_batch
from isosketch.errors import (
    InvalidBatch,
    InvalidOption,
    LimitExceeded,
    MalformedBody,
    NotAcceptable,
    UnsupportedFormat,
)
from isosketch.formats import FORMATS, bodies
from isosketch.formats.bodies import read_batch
from isosketch.formats.options import ReadOptions
from isosketch.wire import CSV, JSON, JSONL, NPY, RAW

X = np.arange(12, dtype=np.float32).reshape(4, 3)
TIE = np.array([0x15AE43FD, 0x95AE43FD], np.uint32).view(np.float32)


def saved(array, version=None):
    buffer = io.BytesIO()
    np.lib.format.write_array(buffer, array, version)
    return buffer.getvalue()


def random_floats(count):
    values = np.random.default_rng(0).integers(0, 2**32, count, np.uint32).view(np.float32)
    return np.concatenate([TIE, values[np.isfinite(values)]])[None]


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


@pytest.mark.parametrize(
    ("accept", "expected"),
    [
        (None, JSON),
        ("*/*", JSON),
        ("text/html,application/xml;q=0.9,*/*;q=0.8", JSON),
        ("*/*, Application/X-NPY", NPY),
        (f"{RAW}, {JSON}", RAW),
        (f"{RAW};q=0.5, {NPY}", NPY),
        (f"{JSON};q=0, application/*", NPY),
    ],
)
def test_accept_picks_the_response(accept, expected):
    assert wire.negotiate(accept) == expected


@pytest.mark.parametrize("accept", ["text/csv", "*/*;q=0", f"{JSON};q=nan", ";;"])
def test_an_response_that_cannot_be_written_is_rejected(accept):
    with pytest.raises(NotAcceptable):
        wire.negotiate(accept)


def test_json_numbers_read_back_through_float64_to_the_same_float32():
    assert np.float32(float("7.038531e-26")) != TIE[0]
    values = np.tile(random_floats(50_000), (3, 1))
    body = wire.write_sketches(values, JSON, fields={"projection_id": "7.038531e-26"})
    answer = json.loads(body)
    assert np.array(answer["vectors"]).astype(np.float32).tobytes() == values.tobytes()
    assert read_batch(body, JSON, None).tobytes() == values.tobytes()
    assert answer["projection_id"] == "7.038531e-26"


def decode(body, media_type, base64, dtype):
    if media_type == NPY:
        sketches = wire.decode_sketches(body)
        assert sketches.flags.writeable
        return sketches
    if media_type == RAW:
        return np.frombuffer(body, dtype)
    rows = json.loads(body)["vectors"]
    return np.frombuffer(b"".join(map(binascii.a2b_base64, rows)), dtype) if base64 else np.array(rows, dtype)


@pytest.mark.parametrize(
    "sketches",
    [
        random_floats(2000),
        np.full((3, 100), -1.2345679e-6, np.float32),
        np.full((3, 100), -1.00000075e-5, np.float32),
        np.arange(2**15 - 1024, dtype=np.uint16).view(np.float16).reshape(31, -1) * np.float16(-1),
        np.arange(-128, 128).astype(np.int8).reshape(2, -1),
        np.arange(256).astype(np.uint8).reshape(-1, 2).T,
        np.empty((0, 5), np.float32),
    ],
    ids=lambda sketches: f"{sketches.dtype}{sketches.shape}",
)
@pytest.mark.parametrize(("media_type", "base64"), [(JSON, False), (JSON, True), (NPY, False), (RAW, False)])
def test_every_output_type_survives_every_response_format_within_its_size_bound(sketches, media_type, base64):
    body = bytes(wire.write_sketches(sketches, media_type, base64=base64))
    assert len(body) <= wire.response_nbytes(*sketches.shape, sketches.dtype, media_type, base64)
    decoded = decode(body, media_type, base64, sketches.dtype).reshape(-1, sketches.shape[1])
    assert (decoded.dtype, decoded.shape) == (sketches.dtype, sketches.shape)
    assert decoded.tobytes() == sketches.tobytes()


def test_the_table_of_formats_and_the_client_use_the_same_media_types():
    usual = {entry.media_types[0] for entry in FORMATS.values() if entry.media_types}
    assert usual == {JSON, JSONL, CSV, wire.TSV, NPY, RAW}


def test_numpy_reads_our_npy():
    assert np.array_equal(np.load(io.BytesIO(wire.write_sketches(X, NPY))), X)


@pytest.mark.parametrize("sparse", [False, True])
def test_a_batch_that_the_client_encodes_is_read_back_unchanged(sparse):
    values = np.concatenate([random_floats(99), 0 * np.abs(random_floats(99))])
    batch = as_batch(scipy.sparse.csr_array(values) if sparse else values)
    content_type, body = wire.encode_batch(batch)
    assert len(body) <= wire.encoded_row_nbytes(batch).sum() + wire.ENVELOPE_NBYTES
    again = read_batch(body, content_type, values.shape[1])
    assert (again.toarray() if sparse else again).tobytes() == values.tobytes()
