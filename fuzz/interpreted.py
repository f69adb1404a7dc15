"""Import this before isosketch to run the parsers' kernels as Python.

Atheris can then trace the JSON scanner, and a read past a buffer raises IndexError. SIMD steps exist only as
machine code, so each one that a parser uses has a plain form here.
"""

import os

os.environ["NUMBA_DISABLE_JIT"] = "1"

import numpy as np

from isosketch.formats import FORMATS, bodies, files  # noqa: F401
from isosketch.formats.text import json_scan
from isosketch.sketch.kernels import lengths


def plain_bytes(data, start):
    loaded = data[np.arange(start, start + json_scan._STRIDE)].tobytes()
    return next((count for count, byte in enumerate(loaded) if byte in b'"[]{}'), len(loaded))


def peak_bits(values, count):
    return int((values.view(np.uint32)[np.arange(count)] & 0x7FFFFFFF).max(initial=0))


def import_parsers():
    json_scan._plain_bytes = plain_bytes
    lengths._peak_bits = peak_bits
    for entry in FORMATS.values():
        entry.load(entry.reader)
