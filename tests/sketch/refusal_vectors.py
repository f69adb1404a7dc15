"""The test vectors that must be refused."""

from tests.sketch.reference import Reference
from tests.sketch.specs import chain, identify, show_parts, spec, stored_matrix, trellis


def refused_specs():
    for why, change in {
        "unknown format": {"format": 2},
        "unknown family": {"family": "normal"},
        "unknown field": {"dim": 3},
        "unknown field that is null": {"dim": None},
        "no input_dim": {"input_dim": None},
        "zero output_dim": {"output_dim": 0},
        "output_dim too large": {"output_dim": 2**20 + 1},
        "input_dim too large": {"input_dim": 2**32 + 1},
        "input_dim too large for the family": {"family": "hadamard", "input_dim": 2**20 + 1},
        "a fraction for a dimension": {"input_dim": 9.5},
        "a string for a dimension": {"input_dim": "9"},
        "a boolean for a dimension": {"output_dim": True},
        "negative seed": {"seed": -1},
        "a fraction for a seed": {"seed": 1.5},
        "a word for a seed": {"seed": "abc"},
        "empty seed": {"seed": ""},
        "seed too large": {"seed": str(2**256)},
        "orthogonal cannot add dimensions": {"family": "orthogonal", "output_dim": 10},
        "hadamard cannot add dimensions": {"family": "hadamard", "output_dim": 10},
        "another family's option": {"density": 0.5},
        "zero density": {"family": "achlioptas", "density": 0},
        "density above one": {"family": "achlioptas", "density": 1.5},
        "more nonzeros than outputs": {"family": "sparse", "nonzeros": 5},
        "l1 without cauchy": {"metric": "l1"},
        "cauchy without l1": {"family": "cauchy", "metric": "cosine"},
        "cauchy as bits": {"family": "cauchy", "output_type": "bits"},
        "int8_range without int8": {"int8_range": 1},
    }.items():
        yield {"why": why, "spec": spec("gaussian", 9, 4) | change}
    for why, change in {
        "a trellis code that is too narrow": {"output_dim": 15},
        "unknown bits_per_dim": {"bits_per_dim": 5},
        "a string for bits_per_dim": {"bits_per_dim": "2"},
        "a boolean for bits_per_dim": {"bits_per_dim": True},
        "bits_per_dim without trellis": {"output_type": "int8"},
        "a centre without trellis": {"output_type": None, "bits_per_dim": None, "center": [0, 0]},
        "a centre of another length": {"center": [0, 0, 0]},
        "a centre with a NaN": {"center": "AACAPwAAwH8="},
        "a centre past float32": {"center": [0, 1e39]},
        "a centre that is not base64": {"center": "AACAPw AAgD8="},
        "a centre with surplus padding": {"input_dim": 3, "center": "AACAPwAAAAAAAAAA===="},
        "a centre with a boolean": {"center": [0.5, True]},
        "cauchy as trellis": {"family": "cauchy"},
    }.items():
        yield {"why": why, "spec": trellis("gaussian", 2, 16, 2) | change}
    first, second = spec("gaussian", 9, 4), spec("gaussian", 4, 2)
    inner, inner_parts = chain([first, second])
    stored, parts = stored_matrix([[1, 2]], [0])
    for why, (canonical, named) in {
        "one stage": chain([first]),
        "stages that do not meet": chain([first, first]),
        "a cosine stage": chain([first, second | {"metric": "cosine"}]),
        "a chain as a stage": chain([inner, spec("gaussian", 2, 2)], inner_parts),
        "a chain with other dimensions than its stages": (inner | {"output_dim": 3}, inner_parts),
        "a stage that is not the one named": (inner, inner_parts | {identify(first): first | {"seed": "8"}}),
        "a chain as trellis": chain([first, spec("gaussian", 4, 16)], output_type="trellis"),
        "a seed on a matrix": (stored | {"seed": "1"}, parts),
        "a matrix of other dimensions": (stored | {"input_dim": 3}, parts),
        "bytes that are not the matrix named": (
            stored,
            {stored["matrix"]: parts[stored["matrix"]][:-1] + b"A"},
        ),
    }.items():
        yield {"why": why, "spec": canonical, **show_parts(named)}


def refused_rows():
    plain = spec("rademacher", 2, 1)
    signs = [Reference(plain).weight(0, i) for i in range(2)]
    for why, canonical, row in [
        ("too short", plain, [1]),
        ("too long", plain, [1, 2, 3]),
        ("NaN", plain, {"float32": "0000803f0000c07f"}),
        ("infinity", plain, {"float32": "000080ff0000803f"}),
        ("past float32", plain, [1, 3.5e38]),
        ("the sketch overflows", plain, [3e38 * sign for sign in signs]),
        ("repeated index", plain, {"indices": [1, 1], "values": [1, 2]}),
        ("negative index", plain, {"indices": [-1], "values": [1]}),
        ("index out of range", plain, {"indices": [2], "values": [1]}),
        ("more indices than values", plain, {"indices": [0, 1], "values": [1]}),
        ("cosine of a zero row", plain | {"metric": "cosine"}, [0, 0]),
        ("cosine of a zero sketch", plain | {"metric": "cosine"}, [signs[0], -signs[1]]),
        ("past float16", plain | {"output_type": "float16"}, [65520, 0]),
        ("past twice the int8 range", spec("rademacher", 2, 1, output_type="int8"), [2.01, 0]),
        ("a length past float32", trellis("gaussian", 2, 16, 2), [3e38, 3e38]),
        ("too far from the centre", trellis("gaussian", 2, 16, 2, [-3e38, 0]), [3e38, 0]),
    ]:
        yield {"why": why, "spec": canonical, "row": row}
