"""A slow and plain caller of the spot check, written from docs/corpus.md and RFC 9162 alone."""

import base64
import json
import struct
from functools import cache
from hashlib import sha256, shake_256


def _split(count):
    return 1 << (count - 1).bit_length() - 1


@cache
def _tree_hash(leaves):
    if len(leaves) == 1:
        return sha256(b"\0" + leaves[0]).digest()
    split = _split(len(leaves))
    return sha256(b"\1" + _tree_hash(leaves[:split]) + _tree_hash(leaves[split:])).digest()


def tree_hash(leaves):
    return _tree_hash(tuple(leaves))


def inclusion_path(index, leaves):
    if len(leaves) == 1:
        return b""
    split = _split(len(leaves))
    if index < split:
        return inclusion_path(index, leaves[:split]) + tree_hash(leaves[split:])
    return inclusion_path(index - split, leaves[split:]) + tree_hash(leaves[:split])


def row_bytes(row, form="dense"):
    if form == "dense":
        return struct.pack(f"<{len(row)}f", *row)
    entries = [struct.pack("<If", index, value) for index, value in enumerate(row) if value]
    return struct.pack("<I", len(entries)) + b"".join(entries)


def draws(jws, n_vectors, sample_rows):
    label = base64.urlsafe_b64decode(jws.split(".")[2] + "==").hex() + " rows"
    words = struct.unpack(f"<{sample_rows}Q", shake_256(label.encode()).digest(8 * sample_rows))
    return [word % n_vectors for word in words]


class Caller:
    """Holds rows and their sketches in shards of the given sizes."""

    def __init__(self, rows, sketches, sizes, form="dense", **fields):
        self.rows = [row_bytes(row, form) for row in rows]
        leaves = [row + sketch.tobytes() for row, sketch in zip(self.rows, sketches, strict=True)]
        starts = [sum(sizes[:index]) for index in range(len(sizes))]
        self.shards = [leaves[start : start + size] for start, size in zip(starts, sizes, strict=True)]
        listed = [{"n_vectors": len(shard), "root": tree_hash(shard).hex()} for shard in self.shards]
        self.commitment = {"shards": listed, "input_form": form, **fields}

    def proof(self, number):
        leaf = number
        for shard in self.shards:
            if leaf < len(shard):
                return self.rows[number] + inclusion_path(leaf, shard)
            leaf -= len(shard)
        raise IndexError(number)

    def answer(self, challenge, proofs=None):
        line = self.commitment | {"sample_rows": challenge["sample_rows"], "jws": challenge["jws"]}
        return json.dumps(line).encode() + b"\n" + b"".join(proofs or map(self.proof, challenge["rows"]))
