"""Write docs/format-vectors.json from the reference: ``python -m tests.sketch.make_vectors``.

Released items never change. A new family or option adds its own.
"""

import hashlib
import json
from pathlib import Path

import rfc8785

from tests.sketch import reference
from tests.sketch.projection_vectors import (
    other_projections,
    seeded_projections,
    trellis_edges,
    trellis_projections,
)
from tests.sketch.reference import Reference
from tests.sketch.refusal_vectors import refused_rows, refused_specs
from tests.sketch.specs import identify, spec, trellis

PATH = Path(__file__).parents[2] / "docs/format-vectors.json"


def specs():
    small = {"input_dim": 9, "output_dim": 4, "seed": 7}
    coded = {"input_dim": 16, "output_type": "trellis", "seed": 7}
    for given, canonical in [
        (small, spec("orthogonal", 9, 4)),
        (small | {"seed": "007", "metric": "euclidean", "density": None}, spec("orthogonal", 9, 4)),
        (small | {"seed": "9007199254740993"}, spec("orthogonal", 9, 4, 2**53 + 1)),
        (small | {"seed": str(2**256 - 1), "output_type": "float32"}, spec("orthogonal", 9, 4, 2**256 - 1)),
        (small | {"input_dim": 4096}, spec("orthogonal", 4096, 4)),
        (small | {"input_dim": 4097}, spec("gaussian", 4097, 4)),
        (small | {"input_dim": 3}, spec("gaussian", 3, 4)),
        (small | {"metric": "l1"}, spec("cauchy", 9, 4)),
        (small | {"family": "cauchy"}, spec("cauchy", 9, 4)),
        (small | {"family": "sparse"}, spec("sparse", 9, 4)),
        (small | {"family": "achlioptas"}, spec("achlioptas", 9, 4)),
        (small | {"family": "achlioptas", "density": "auto"}, spec("achlioptas", 9, 4)),
        (small | {"family": "achlioptas", "density": 1e-7}, spec("achlioptas", 9, 4, density=1e-7)),
        (small | {"output_type": "int8"}, spec("orthogonal", 9, 4, output_type="int8")),
        (small | {"output_type": "int8", "output_dim": 200}, spec("gaussian", 9, 200, output_type="int8")),
        (coded, trellis("orthogonal", 16, 16, 4)),
        (coded | {"input_dim": 4097, "bits_per_dim": 0.5}, trellis("hadamard", 4097, 4097, 0.5)),
        (coded | {"output_dim": 17, "bits_per_dim": 2.0}, trellis("gaussian", 16, 17, 2)),
        (coded | {"input_dim": 2**20 + 1, "output_dim": 16}, trellis("gaussian", 2**20 + 1, 16, 4)),
        (coded | {"center": [-0.0, 0.1] * 8}, trellis("orthogonal", 16, 16, 4, [0.0, 0.1] * 8)),
    ]:
        yield {"given": given, "canonical": rfc8785.dumps(canonical).decode(), "id": identify(canonical)}


def streams():
    for family, column, lane in [
        ("gaussian", 0, 0),
        ("achlioptas", 1, 0),
        ("sparse", 2**32 - 1, 0),
        ("hadamard", 70, 3),
    ]:
        canonical = spec(family, max(100, column + 1), 10)
        slow = Reference(canonical)
        start = slow.block(column, 0, lane) + slow.block(column, 1, lane)
        yield {"spec": canonical, "key": slow.key.hex(), "column": column, "lane": lane, "bytes": start.hex()}


def build():
    picked = {m: reference.THRESHOLDS[m - 1] for m in (1, 2, 4096, 20000, 32767)}
    words = [0, 1, 2**12, 2**30, 2**40 + 1, 2**63, 2**64 - 2, 2**64 - 1]
    edges = [2 * threshold + step for threshold in picked.values() for step in (-2, 0, 1)]
    return {
        "normal": {
            "table_sha256": hashlib.sha256(reference.TABLE).hexdigest(),
            "thresholds": {str(m): str(threshold) for m, threshold in picked.items()},
            "words": [{"word": str(word), "value": reference.normal(word)} for word in words + edges],
        },
        "cauchy": [{"word": str(word), "value": reference.cauchy(word)} for word in words + edges],
        "specs": list(specs()),
        "streams": list(streams()),
        "projections": [
            *seeded_projections(),
            *other_projections(),
            *trellis_projections(),
            *trellis_edges(),
        ],
        "refused_specs": list(refused_specs()),
        "refused_rows": list(refused_rows()),
    }


def render():
    """One item to a line, so that a change shows as the items that it touches."""
    sections = []
    for name, items in build().items():
        listed = isinstance(items, list)
        body = "[\n" + ",\n".join(map(json.dumps, items)) + "\n]" if listed else json.dumps(items)
        sections.append(f'"{name}": {body}')
    return "{\n" + ",\n".join(sections) + "\n}\n"


if __name__ == "__main__":
    PATH.write_text(render())
