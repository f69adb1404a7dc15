import binascii
import io
import json

import numpy as np
import pytest
import scipy.sparse

from isosketch import wire
from isosketch.batch import as_batch
from isosketch.errors import (
    NotAcceptable,
)
from isosketch.formats import FORMATS
from isosketch.formats.bodies import read_batch
from isosketch.wire import CSV, JSON, JSONL, NPY, RAW

X = np.arange(12, dtype=np.float32).reshape(4, 3)
TIE = np.array([0x15AE43FD, 0x95AE43FD], np.uint32).view(np.float32)


def random_floats(count):
    values = np.random.default_rng(0).integers(0, 2**32, count, np.uint32).view(np.float32)
    return np.concatenate([TIE, values[np.isfinite(values)]])[None]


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
def test_a_response_that_cannot_be_written_is_rejected(accept):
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
