"""Specs in canonical form, and their parts, made without the package."""

import base64
import hashlib
import math
import struct

import rfc8785

SEEDED = ["gaussian", "orthogonal", "sphere", "rademacher", "achlioptas", "sparse", "hadamard", "cauchy"]


def spec(family, d, k, seed=7, **options):
    """A spec in canonical form."""
    defaults = {
        "achlioptas": {"density": 1 / 3},
        "sparse": {"nonzeros": min(8, k)},
        "cauchy": {"metric": "l1"},
    }
    fields = {"format": 1, "family": family, "input_dim": d, "output_dim": k}
    if family in SEEDED:
        fields["seed"] = str(seed)
    if options.get("output_type") == "int8":
        fields["int8_range"] = min(1, 4 / math.sqrt(k)) if family in SEEDED else 1
    return fields | defaults.get(family, {}) | options


def trellis(family, d, k, bits_per_dim, center=None, **options):
    if center is not None:
        options["center"] = base64.b64encode(struct.pack(f"<{len(center)}f", *center)).decode()
    return spec(family, d, k, output_type="trellis", bits_per_dim=bits_per_dim, **options)


def identify(canonical):
    return "prj_" + hashlib.sha256(rfc8785.dumps(canonical)).hexdigest()[:32]


def stored_matrix(weights, offsets, method="import", **options):
    k, d = len(weights), len(weights[0])
    flat = [value for row in weights for value in row]
    stored = struct.pack(f"<8sIIQ{k}d{k * d}f", b"ISOSKMAT", 1, k, d, *offsets, *flat)
    address = "mat_" + hashlib.sha256(stored).hexdigest()[:32]
    return spec("matrix", d, k, matrix=address, method=method, **options), {address: stored}


def chain(stages, parts=None, **options):
    ends = stages[0]["input_dim"], stages[-1]["output_dim"]
    named = {identify(stage): stage for stage in stages}
    return spec("chain", *ends, stages=[identify(stage) for stage in stages], **options), named | (
        parts or {}
    )


def show_parts(parts):
    shown = {name: part.hex() if isinstance(part, bytes) else part for name, part in (parts or {}).items()}
    return {"parts": shown} if shown else {}
