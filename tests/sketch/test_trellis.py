"""Trellis codes: the tuned kernels against the reference, and the distortion that they reach."""

import base64

import numpy as np
import pytest
import scipy.sparse

from isosketch import Projector, Spec
from isosketch.errors import InvalidBatch, InvalidSpec
from isosketch.models.spec_fields import BITS_PER_DIM
from tests.sketch import trellis_reference

each_rate = pytest.mark.parametrize("bits", BITS_PER_DIM)


def spec(width, bits, **fields):
    return Spec(input_dim=width, output_type="trellis", bits_per_dim=bits, seed=1, **fields)


def unit_noise(count, width):
    rows = np.random.default_rng(width).standard_normal((count, width), np.float32)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


@each_rate
@pytest.mark.parametrize("width", [16, 17, 31, 33, 64, 100, 257, 523])
def test_the_encoder_and_decoder_agree_with_the_reference(bits, width):
    codec, rows = spec(width, bits, metric="cosine").codec, unit_noise(30, width)
    rows[1], rows[2, 1:] = np.sign(rows[1]) / np.sqrt(width), 0
    codes = codec.encode(rows)
    assert [code.tobytes() for code in codes[:3]] == [
        trellis_reference.encode(row, bits) for row in rows[:3].tolist()
    ]
    # The first row takes the vector kernel, and the last one takes the plain loop.
    for row in (0, -1):
        symbols = trellis_reference.trace(rows[row].tolist(), bits)["symbols"]
        expected, decoded = np.array(trellis_reference.decode(symbols, bits, width)), codec.decode(codes)[row]
        assert decoded / np.linalg.norm(decoded) == pytest.approx(
            expected / np.linalg.norm(expected), abs=1e-12
        )


def test_a_row_of_several_segments_agrees_with_the_reference():
    row = unit_noise(1, 8203)
    assert spec(8203, 4, metric="cosine").codec.encode(row).tobytes() == trellis_reference.encode(
        row[0].tolist(), 4
    )


@pytest.mark.parametrize(("bits", "decibels"), [(0.5, 0.25), (1, 0.4), (2, 0.65), (3, 0.67), (4, 0.9)])
def test_the_distortion_is_near_the_shannon_bound(bits, decibels):
    codec, rows = spec(768, bits, metric="cosine").codec, unit_noise(500, 768)
    error = np.square(codec.decode(codec.encode(rows)) - rows).sum(axis=1).mean()
    assert 0 < 10 * np.log10(error * 4**bits) < decibels


@each_rate
def test_a_row_has_the_same_code_alone_in_a_batch_and_sparse(bits):
    rows = unit_noise(1500, 101) * (unit_noise(1500, 101) > 0)
    projector = Projector(spec(101, bits, center=rows[0]))
    codes = projector.project(rows)
    assert all(np.array_equal(projector.project(rows[n]), codes[n]) for n in (0, 1, 700, 1499))
    assert np.array_equal(projector.project(scipy.sparse.csr_array(rows[-20:])), codes[-20:])


@pytest.mark.parametrize(
    ("fields", "nbytes"),
    [({"metric": "cosine"}, 98), ({}, 102), ({"metric": "cosine", "center": [1] * 384}, 102)],
)
def test_a_code_has_two_extra_bytes_or_six(fields, nbytes):
    assert Projector(spec(384, 2, **fields)).project(np.ones((3, 384))).shape == (3, nbytes)


def test_a_centre_changes_the_id_but_not_the_matrix():
    center = np.arange(16) / 10
    plain, centred = spec(16, 2), spec(16, 2, center=center)
    assert centred.id != plain.id
    assert np.array_equal(Projector(centred).matrix(), Projector(plain).matrix())
    text = base64.b64encode(center.astype("<f4").tobytes()).decode()
    assert centred == spec(16, 2.0, center=center.tolist()) == spec(16, 2, center=text)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"center": [0] * 15}, "center has 15 values; expected input_dim 16"),
        ({"center": [0] * 15 + [float("nan")]}, "value 15 is nan"),
        ({"center": [[0] * 16]}, "one list of numbers"),
        ({"center": "not base64"}, "base64 of little-endian float32"),
        ({"center": [0] * 8193, "input_dim": 8193}, "1 to 8192 values"),
        ({"bits_per_dim": 8}, "expected 0.5, 1, 2, 3 or 4; found 8"),
        (
            {"bits_per_dim": 2, "output_type": "int8", "output_dim": 8},
            "bits_per_dim needs output_type trellis",
        ),
        ({"input_dim": 15}, "output_dim 16 or more; found 15"),
    ],
)
def test_a_bad_spec_is_refused_with_its_cause(fields, message):
    with pytest.raises(InvalidSpec, match=message):
        Spec.parse({"input_dim": 16, "output_type": "trellis"} | fields)


@pytest.mark.parametrize("center", [None, [1] * 64])
@pytest.mark.parametrize(
    ("value", "message"), [(np.nan, "row 2999, column 0"), (3e38, "row 2999: its length")]
)
def test_a_bad_row_is_named_by_its_number_in_the_batch(center, value, message):
    rows = np.zeros((3000, 64), np.float32)
    rows[-1] = value
    with pytest.raises(InvalidBatch, match=message):
        Projector(spec(64, 0.5, center=center)).project(rows)
