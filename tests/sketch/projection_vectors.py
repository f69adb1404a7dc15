"""The test vectors of sketches."""

import hashlib
import math
import struct

from tests.sketch import reference, trellis_reference
from tests.sketch.reference import Reference
from tests.sketch.specs import SEEDED, chain, identify, show_parts, spec, stored_matrix, trellis

ERROR_CAP = "trellis, a path that the cap on one error decides"


def numbers(count, label):
    """Short decimals between -1 and 1 that depend on no random generator."""
    words = struct.unpack(f"<{count}h", hashlib.shake_128(label.encode()).digest(2 * count))
    return [round(word / 32768, 4) for word in words]


def reference_row(row):
    return dict(zip(row["indices"], row["values"], strict=True)) if isinstance(row, dict) else row


def projection(name, canonical, rows, parts=None, steps=False):
    slow = Reference(canonical, parts)
    item = {"name": name, "spec": canonical, "id": identify(canonical), **show_parts(parts), "rows": rows}
    item["sketches"] = [slow.project(reference_row(row)).hex() for row in rows]
    if steps:
        exponent, integers = reference.to_integers(slow.read(rows[0]))
        item["steps"] = {"exponent": exponent, "integers": list(integers.values())}
        if slow.butterflies:
            item["steps"]["rounds"] = [struct.pack(f"<{slow.d}f", *a).hex() for a in slow.rounds(integers)]
        else:
            item["steps"]["weights"] = [[slow.weight(j, i) for i in range(slow.d)] for j in range(slow.k)]
            item["steps"]["scales"] = [slow.scale(j) for j in range(slow.k)]
            item["steps"]["sums"] = [str(total) for total in slow.sums(integers)]
        if slow.family == "orthogonal":
            item["steps"]["unrounded"] = [slow.unrounded(j) for j in range(slow.k)]
    return item


def hard_rows(d):
    base = numbers(d, "hard")
    return [
        base,
        [0.0] * d,
        [-0.0] * (d - 1) + [-1],
        [float(f"{value}e-40") for value in base],
        [1.4e-45] + [0] * (d - 1),
        [float(f"{value}e33") for value in base],
        [2**23 + 1, 0.5, 1.5, 2.5, -0.5, -1.5] + [1e-30] * (d - 6),
        [16777217, 7.038531e-26, 16777215] + [1] * (d - 3),
        {"indices": [d - 1, 0, 3], "values": [0.25, -3, 0]},
        {"indices": [], "values": []},
    ]


def seeded_projections():
    for family in SEEDED:
        yield projection(f"{family}, step by step", spec(family, 6, 4), [numbers(6, family)], steps=True)
        yield projection(f"{family}, hard rows", spec(family, 75, 37, 2**53 + 1), hard_rows(75))
        yield projection(f"{family}, one dimension", spec(family, 1, 1), [[3], [-0.1]])
    for family in ("gaussian", "rademacher", "achlioptas", "sparse", "cauchy"):
        row = {"indices": [2**32 - 1, 5, 2**31], "values": [1.5, -2, 0.125]}
        yield projection(f"{family}, widest input", spec(family, 2**32, 19), [row])
        yield projection(f"{family}, more outputs than inputs", spec(family, 3, 150), [[1, 2, 3]])
    yield projection("rademacher, one-hot", spec("rademacher", 5, 4), [[0, 0, 1, 0, 0]])
    for density in (1, 0.05, 1 / math.sqrt(40)):
        canonical = spec("achlioptas", 40, 9, density=density)
        yield projection(f"achlioptas, density {density}", canonical, [numbers(40, "a")])
    for nonzeros in (1, 3, 10):
        canonical = spec("sparse", 12, 10, nonzeros=nonzeros)
        yield projection(f"sparse, {nonzeros} a column", canonical, [numbers(12, "s")], steps=True)
    yield projection("hadamard, rounds", spec("hadamard", 67, 5), [numbers(67, "h")], steps=True)
    for d, k in ((63, 8), (64, 64), (80, 17), (256, 16), (257, 16), (384, 64), (1000, 10)):
        yield projection(f"hadamard, {d} to {k}", spec("hadamard", d, k), [numbers(d, "h")])
    yield projection("hadamard, six rounds", spec("hadamard", 4099, 8), [{"indices": [9], "values": [1]}])
    row = {"indices": [9], "values": [1]}
    yield projection("hadamard, words that share 32 bits", spec("hadamard", 1000, 8, 8417), [row])
    yield projection("orthogonal, square", spec("orthogonal", 35, 35), [numbers(35, "o")])
    for name, canonical in {
        "sphere, a zero row": spec("sphere", 1, 2, 6583),
        "orthogonal, a zero first draw": spec("orthogonal", 1, 1, 15639),
        "orthogonal, a zero last draw": spec("orthogonal", 3, 3, 8272),
        "orthogonal, a zero on the diagonal": spec("orthogonal", 3, 3, 12754),
    }.items():
        yield projection(name, canonical, [[1, 2, 3][: canonical["input_dim"]]], steps=True)
    row = {"indices": [192817368, 1], "values": [16777215, 12345]}
    yield projection("cauchy, a sum past 2^64", spec("cauchy", 2**32, 2), [row])


def other_projections():
    for output_type in ("float32", "float16", "int8", "bits"):
        typed = {} if output_type == "float32" else {"output_type": output_type}
        rows = [[value / 4 for value in numbers(24, "t")], [-1e-9] * 24]
        yield projection(output_type, spec("gaussian", 24, 21, **typed), [*rows, [0] * 24])
        rows += [[3e38] * 24, {"indices": [20, 2], "values": [1e-44, -3e-45]}]
        yield projection(f"cosine, {output_type}", spec("orthogonal", 24, 21, metric="cosine", **typed), rows)
    canonical = spec("rademacher", 1, 4, output_type="int8", int8_range=127)
    yield projection("int8, ties and clamping", canonical, [[1], [3], [5], [255], [508]])
    yield projection(
        "float16, edges", spec("rademacher", 1, 4, output_type="float16"), [[131039], [2**-24], [4098]]
    )

    canonical = spec("rademacher", 1, 1, output_type="int8", int8_range=23)
    yield projection("int8, the quotient comes first", canonical, [[11.5]])
    canonical = spec("gaussian", 3, 6, metric="cosine", output_type="int8", int8_range=0.1)
    yield projection("int8, cosine clamps and never refuses", canonical, [[1, 2, 3]])
    # These put a normalised value so near a tie that the last bit of the length decides it.
    divided = [0.80874985, 0.40018415, 0.28578866, 0.2915336, 0.004123416, 5.8308844e-05]
    summed = [0.6665075, 0.2774903, 0.19816773, 0.2021513, 0.002858409, 4.0427218e-05]
    rows = [divided, summed, {"indices": [5, 4, 3, 2, 1, 0], "values": summed[::-1]}]
    yield projection("cosine, the order of operations", spec("gaussian", 6, 4, metric="cosine"), rows)

    weights = [numbers(5, "w"), [0] * 5, [float(f"{value}e-12") for value in numbers(5, "v")]]
    fitted, parts = stored_matrix(weights, [0.1, -2, 0], "pca")
    yield projection("matrix", fitted, [numbers(5, "m"), [0] * 5], parts, steps=True)
    big = 2**24 - 1
    canonical, big_parts = stored_matrix([[big] * 40 + [1] + [-big] * 40], [0])
    yield projection(
        "matrix, a sum that passes 2^53 and cancels", canonical, [[big] * 40 + [1] + [big] * 40], big_parts
    )
    canonical, named = chain([spec("hadamard", 70, 20), spec("sparse", 20, 5), fitted], parts)
    yield projection("chain", canonical, [numbers(70, "c")], named)
    canonical, named = chain([fitted, spec("gaussian", 3, 9)], parts, metric="cosine", output_type="int8")
    yield projection("chain, cosine and int8", canonical, [numbers(5, "c")], named)


def trellis_projections():
    for bits in trellis_reference.SHAPES:
        canonical, row = trellis("orthogonal", 21, 21, bits, metric="cosine"), numbers(21, "trellis")
        item = projection(f"trellis, {bits} bits, step by step", canonical, [row])
        sketch, _ = Reference(canonical).direction_sketch(row)
        steps = {"sketch": struct.pack("<21f", *sketch).hex(), **trellis_reference.trace(sketch, bits)}
        yield item | {"trellis": steps | {"decoded": trellis_reference.decode(steps["symbols"], bits, 21)}}
        yield projection(f"trellis, {bits} bits, hard rows", trellis("hadamard", 75, 75, bits), hard_rows(75))
        yield projection(
            f"trellis, {bits} bits, narrowest", trellis("gaussian", 9, 16, bits), [numbers(9, "n")]
        )
        canonical = trellis("hadamard", 384, 301, bits, metric="cosine")
        yield projection(f"trellis, {bits} bits, 384 to 301", canonical, [numbers(384, "w")])
    center = [value / 8 for value in numbers(24, "center")]
    rows = [numbers(24, "t"), center, {"indices": [3], "values": [2]}, [3e37] * 24]
    yield projection("trellis, centre", trellis("orthogonal", 24, 24, 2, center), [*rows, [0] * 24])
    yield projection(
        "trellis, centre and cosine", trellis("orthogonal", 24, 17, 3, center, metric="cosine"), rows
    )
    # One input gives a sketch with a single large value, or with equal ones: clamped targets, and many ties.
    for family, options in (("sparse", {"nonzeros": 1}), ("rademacher", {})):
        for bits in (0.5, 3, 4):
            canonical = trellis(family, 2, 48, bits, **options)
            yield projection(f"trellis, {bits} bits, {family}", canonical, [[1, 0], [1, 1], [1, -1]])


def trellis_edges():
    rows = [numbers(17, f"ring {n}") for n in range(4)]
    yield projection(
        "trellis, the shortest ring that the seam closes", trellis("orthogonal", 17, 17, 2), rows
    )
    # At 0.5 bits, every 32nd output belongs to step 0. These rows make those outputs large.
    canonical = trellis("hadamard", 256, 256, 0.5)
    spikes = [
        [v * (1 if j % 32 else 100) for j, v in enumerate(numbers(256, f"spike {n}"))] for n in range(3)
    ]
    rows = rows_with_sketches(canonical, spikes)
    yield projection("trellis, a step whose costs reach the cap", canonical, rows)
    # A run of clamped targets forces large errors. In about one such row in 500, their cap decides the path.
    canonical = trellis("hadamard", 128, 128, 3)
    sketch = [math.copysign(1, v) if j < 8 else v / 20 for j, v in enumerate(numbers(128, "run 503"))]
    yield projection(ERROR_CAP, canonical, rows_with_sketches(canonical, [sketch]))


def rows_with_sketches(canonical, sketches):
    """Short decimal rows that a square orthogonal matrix maps to about these sketches."""
    slow = Reference(canonical)
    axes = [slow.multiply({i: 1.0}) for i in range(slow.d)]
    return [
        [round(math.fsum(axis[j] * sketch[j] for j in range(slow.k)), 3) for axis in axes]
        for sketch in sketches
    ]
