"""docs/format.md in plain Python: slow, obvious, and sharing no code with the package.

Specs are dicts in canonical form. A row is a dict from column to value, so that it can be of any width.
"""

import base64
import bisect
import hashlib
import math
import struct
from functools import cache
from importlib import resources

import rfc8785
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from tests.sketch import trellis_reference

TABLE = resources.files("isosketch.sketch").joinpath("normal_thresholds.bin").read_bytes()
THRESHOLDS = struct.unpack("<32767Q", TABLE)
KEYED = {"achlioptas": ["density"], "sparse": ["nonzeros", "output_dim"]}


class Refused(Exception):
    pass


def f32(value):
    try:
        rounded = struct.unpack("<f", struct.pack("<f", value))[0]
    except OverflowError:
        raise Refused("overflow") from None
    if not math.isfinite(rounded):
        raise Refused("not finite")
    return rounded


def sign(word):
    return -1 if word & 1 else 1


def normal(word):
    return sign(word) * bisect.bisect_right(THRESHOLDS, word >> 1)


def cauchy(word):
    angle = ((word >> 12) + 0.5) * 2.0**-52 * 1.5707963267948966
    r = 21.0
    for n in range(19, 0, -2):
        r = n - (angle * angle) / r
    return sign(word) * min(round((r / angle) * 4096), 2**46)


def to_integers(row):
    exponent = math.frexp(max(map(abs, row.values()), default=0.0))[1]
    return exponent, {i: round(value / 2.0 ** (exponent - 24)) for i, value in row.items()}


def length_of(row):
    squares = 0.0
    for i in sorted(row):
        squares = squares + row[i] * row[i]
    return math.sqrt(squares)


def unit_length(row):
    length = length_of(row)
    if length == 0:
        raise Refused("zero row")
    return {i: f32(value / length) for i, value in row.items()}


class Reference:
    def __init__(self, spec, parts=None):
        self.spec, self.parts = spec, parts
        self.d, self.k, self.family = spec["input_dim"], spec["output_dim"], spec["family"]
        self.butterflies = self.family == "hadamard" and self.d >= 64
        for method in ("block", "matrix_row", "reflection", "scale", "stored"):
            setattr(self, method, cache(getattr(self, method)))
        if "seed" in spec:
            names = ["family", "input_dim", "seed", *KEYED.get(self.family, [])]
            fields = rfc8785.dumps({name: spec[name] for name in names})
            self.key = hashlib.sha256(b"isosketch/1/key\n" + fields).digest()
            self.cipher = Cipher(algorithms.AES(self.key), modes.ECB()).encryptor()
        self.stages = [Reference(parts[stage], parts) for stage in spec.get("stages", [])]

    def block(self, column, number, lane):
        return self.cipher.update(struct.pack("<QII", column, number, lane))

    def word(self, size, column, n, lane=0):
        number, start = divmod(size * n, 16)
        return int.from_bytes(self.block(column, number, lane)[start : start + size], "little")

    def weight(self, j, i):
        match self.family:
            case "gaussian":
                return normal(self.word(8, i, j))
            case "rademacher":
                return sign(self.word(1, i, j // 8) >> (j % 8))
            case "achlioptas":
                word = self.word(4, i, j)
                return sign(word) if word >> 1 < math.ceil(self.spec["density"] * 2**31) else 0
            case "cauchy":
                return cauchy(self.word(8, i, j))
            case "sparse":
                s = self.spec["nonzeros"]
                for b in range(s):
                    low, high, word = b * self.k // s, (b + 1) * self.k // s, self.word(8, i, b)
                    if j == low + (word >> 1) % (high - low):
                        return sign(word)
                return 0
        return self.matrix_row(j)[i]

    def matrix_row(self, j):
        if self.family == "matrix":
            return self.stored(j)[1]
        if self.family == "sphere":
            row = [normal(self.word(8, i, j)) for i in range(self.d)]
            return row if any(row) else [1, *row[1:]]
        return [max(-32767, min(32767, round(z * (math.sqrt(self.d) * 4096)))) for z in self.unrounded(j)]

    def unrounded(self, j):
        z = [0.0] * self.d
        z[j] = -self.reflection(j)[2]
        for t in range(j, -1, -1):
            v, beta, _ = self.reflection(t)
            p = 0.0
            for i in range(t, self.d):
                p = p + v[i] * z[i]
            for i in range(t, self.d):
                z[i] = z[i] - (beta * p) * v[i]
        return z

    def reflection(self, t):
        v = {i: normal(self.word(8, i, t)) for i in range(t, self.d)}
        if not any(v.values()):
            v[t] = 1
        length = math.sqrt(sum(value * value for value in v.values()))
        beta, sigma = 1 / (length * (length + abs(v[t]))), 1.0 if v[t] >= 0 else -1.0
        v[t] = v[t] + sigma * length
        return v, beta, sigma

    def stored(self, j):
        """The exponent, the integers and the offset of one row of a stored matrix."""
        stored = self.parts[self.spec["matrix"]]
        weights = struct.unpack_from(f"<{self.d}f", stored, 24 + 8 * self.k + 4 * self.d * j)
        return *to_integers(dict(enumerate(weights))), struct.unpack_from("<d", stored, 24 + 8 * j)[0]

    def scale(self, j):
        match self.family:
            case "rademacher":
                return 1 / math.sqrt(self.k)
            case "achlioptas":
                return 1 / math.sqrt((self.k * math.ceil(self.spec["density"] * 2**31)) / 2**31)
            case "sphere":
                return math.sqrt(self.d / (self.k * float(sum(w * w for w in self.matrix_row(j)))))
            case "sparse":
                return 1 / math.sqrt(self.spec["nonzeros"])
            case "cauchy":
                return 2.0**-12
            case "matrix":
                return 2.0 ** (self.stored(j)[0] - 24)
        return 2.0**-12 / math.sqrt(self.k)

    def sums(self, integers):
        return [sum(self.weight(j, i) * q for i, q in integers.items()) for j in range(self.k)]

    def shuffled(self, values, lane):
        return [values[n] for n in sorted(range(self.d), key=lambda n: self.word(8, n, 0, lane))]

    def rounds(self, integers):
        """The values after each round."""
        values, after = [float(integers.get(i, 0)) for i in range(self.d)], []
        for r in range(2 + next(n for n in range(9) if 16**n >= self.d)):
            values = self.shuffled(values, r)
            for g in range(-(-self.d // 16)):
                start = min(16 * g, self.d - 16)
                h = [values[start + n] * (0.25 * sign(self.word(8, 16 * g + n, 1, r))) for n in range(16)]
                for b in (1, 2, 4, 8):
                    h = [f32(h[n - b] - h[n]) if n & b else f32(h[n] + h[n + b]) for n in range(16)]
                values[start : start + 16] = h
            after.append(values)
        return after

    def multiply(self, row):
        for stage in self.stages:
            row = stage.multiply(row)
        if self.stages:
            return row
        exponent, integers = to_integers(row)
        unit = 2.0 ** (exponent - 24)
        if self.butterflies:
            after = self.rounds(integers)
            mixed = self.shuffled(after[-1], len(after))
            return {j: f32((mixed[j] * math.sqrt(self.d / self.k)) * unit) for j in range(self.k)}
        offsets = [self.stored(j)[2] if self.family == "matrix" else 0.0 for j in range(self.k)]
        sums = self.sums(integers)
        return {j: f32((float(sums[j]) * self.scale(j)) * unit + offsets[j]) for j in range(self.k)}

    def read(self, row):
        row = {
            i: f32(float(value)) for i, value in (row.items() if isinstance(row, dict) else enumerate(row))
        }
        return unit_length(row) if self.spec.get("metric") == "cosine" else row

    def direction_sketch(self, row):
        """What a trellis code encodes, and the bytes of the length if that is stored."""
        row, stored = self.read(row), b""
        if "center" in self.spec:
            center = struct.unpack(f"<{self.d}f", base64.b64decode(self.spec["center"]))
            row = {i: f32(row.get(i, 0.0) - center[i]) for i in range(self.d)}
        if "center" in self.spec or self.spec.get("metric") != "cosine":
            stored = struct.pack("<f", f32(length_of(row)))
            row = unit_length(row) if length_of(row) else row
        sketch = self.multiply(row)
        return [sketch[j] for j in range(self.k)], stored

    def project(self, row):
        if self.spec.get("output_type") == "trellis":
            sketch, stored = self.direction_sketch(row)
            return trellis_reference.encode(sketch, self.spec["bits_per_dim"]) + stored
        sketch = self.multiply(self.read(row))
        if self.spec.get("metric") == "cosine":
            sketch = unit_length(sketch)
        return self.write([sketch[j] for j in range(self.k)])

    def write(self, y):
        match self.spec.get("output_type"):
            case "float16":
                if max(map(abs, y)) >= 65520:
                    raise Refused("float16 overflow")
                halves = struct.unpack(f"<{self.k}e", struct.pack(f"<{self.k}e", *y))
                return struct.pack(f"<{self.k}e", *(value + 0.0 for value in halves))
            case "int8":
                levels = [value * (127 / self.spec["int8_range"]) for value in y]
                if max(map(abs, levels)) > 254 and self.spec.get("metric") != "cosine":
                    raise Refused("past the int8 range")
                return struct.pack(f"{self.k}b", *(max(-127, min(127, round(level))) for level in levels))
            case "bits":
                return bytes(
                    sum(128 >> n for n, v in enumerate(y[j : j + 8]) if v > 0) for j in range(0, self.k, 8)
                )
        return struct.pack(f"<{self.k}f", *(value + 0.0 for value in y))
