"""Sketches as the body of an answer: which format, how large, and the bytes."""

import binascii
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import orjson
from numpy.typing import DTypeLike, NDArray

from isosketch.errors import NotAcceptable
from isosketch.formats import npy
from isosketch.formats.options import quote

JSON = "application/json"
NPY = "application/x-npy"
RAW = "application/octet-stream"
ANSWER_TYPES = (JSON, NPY, RAW)
ENVELOPE_NBYTES = 256

# Most readers parse a number as float64 and then round to float32. Trying every float32 shows that only
# this one and its negative have a shortest form that lands on a tie there and comes back as the neighbour.
_TIE, _CLEAR_OF_TIE = b"7.038531e-26", b"7.0385307e-26"


@functools.lru_cache(maxsize=32)
def negotiate(accept: str | None) -> str:
    """The answer type that an Accept header ranks highest: by quality, then named before matched by ``*``."""
    if not accept or not accept.strip():
        return JSON
    ranges: dict[str, tuple[float, int]] = {}
    for position, item in enumerate(accept.lower().split(",")):
        name, *parameters = (part.strip() for part in item.split(";"))
        try:
            quality = next((float(p[2:]) for p in parameters if p.startswith("q=")), 1.0)
        except ValueError:
            continue
        ranges.setdefault(name, (quality, -position))

    def rank(media_type: str) -> tuple[float, int, int]:
        for vagueness, name in enumerate((media_type, "application/*", "*/*")):
            if name in ranges:
                return ranges[name][0], -vagueness, ranges[name][1]
        return 0.0, 0, 0

    best = max(ANSWER_TYPES, key=rank)
    if not rank(best)[0] > 0:
        raise NotAcceptable(f"Accept is {quote(accept)}; expected one of {', '.join(ANSWER_TYPES)}")
    return best


def little_endian(array: NDArray[Any]) -> NDArray[Any]:
    return np.ascontiguousarray(array, array.dtype.newbyteorder("<"))


def json_numbers(array: NDArray[Any]) -> bytes:
    """A JSON list, or list of lists, whose numbers read back to the very same values."""
    if array.dtype == np.float16:
        array = array.astype(np.float32)
    text = orjson.dumps(np.ascontiguousarray(array), option=orjson.OPT_SERIALIZE_NUMPY)
    return text.replace(_TIE, _CLEAR_OF_TIE) if array.dtype == np.float32 else text


def write_sketches(
    sketches: NDArray[Any], media_type: str, *, base64: bool = False, fields: Mapping[str, Any] | None = None
) -> bytes | memoryview:
    """The body of an answer. ``fields`` stand beside ``vectors`` in JSON; binary formats leave them out."""
    if media_type != JSON:
        sketches = little_endian(sketches)
        data = sketches.reshape(-1).view(np.uint8).data
        return data if media_type == RAW else npy.write_header(sketches.dtype, sketches.shape) + data
    vectors: object
    if base64:
        vectors = [binascii.b2a_base64(row.data, newline=False).decode() for row in little_endian(sketches)]
    else:
        # In slices, so that other threads get the GIL while a large answer is written.
        step = 2**16 // max(1, sketches.shape[1]) + 1
        if len(sketches) <= step:
            vectors = orjson.Fragment(json_numbers(sketches))
        else:
            starts = range(0, len(sketches), step)
            vectors = [orjson.Fragment(json_numbers(sketches[i : i + step])[1:-1]) for i in starts]
    return orjson.dumps({**(fields or {}), "vectors": vectors})


def answer_nbytes(rows: int, width: int, dtype: DTypeLike, media_type: str, base64: bool = False) -> int:
    """An upper bound on the size of ``write_sketches``' result, a certificate aside."""
    dtype = np.dtype(dtype)
    row_nbytes = width * dtype.itemsize
    if media_type == JSON and base64:
        row_nbytes = 4 * (row_nbytes // 3 + 1) + 3
    elif media_type == JSON:
        # The longest are -128, -0.0000012345678 and -1.2345678901234567e-100, each with a comma.
        row_nbytes = width * {1: 5, 2: 18, 4: 18, 8: 26}[dtype.itemsize] + 3
    return rows * row_nbytes + ENVELOPE_NBYTES
