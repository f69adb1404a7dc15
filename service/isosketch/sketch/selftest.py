"""A known answer for every kernel. A process that computes other bytes must not serve requests."""

import hashlib
from collections.abc import Iterator

import numpy as np
import scipy.sparse

from isosketch.batch import Dense
from isosketch.errors import VerificationFailed
from isosketch.models.spec_fields import BITS_PER_DIM
from isosketch.sketch.families import FAMILIES
from isosketch.sketch.projector import Projector
from isosketch.sketch.stored import StoredMatrix, matrix_address

# Neither is a multiple of any vector width, so that every kernel runs its main loop and its remainder.
_INPUT_DIM, _OUTPUT_DIM = 211, 70

# The first 16 hex digits of the SHA-256 of the sketches. The tests derive them from docs/format.md.
KNOWN_ANSWERS = {
    "gaussian": "ed505d28f4f2eeb9",
    "orthogonal": "0b1e92f826cb1973",
    "sphere": "849403797288d203",
    "rademacher": "8d42ff690bb2f62c",
    "achlioptas": "cfdd9b5f69717295",
    "sparse": "f6c9450cf1e85136",
    "hadamard": "26ce69feb9b1dfb9",
    "cauchy": "0abf9ce0b7ec3676",
    "float16": "378989641bfe8d72",
    "int8": "d8ea5328152e677d",
    "bits": "c399e3fd272724ae",
    "trellis 0.5": "5755d028e673a4ba",
    "trellis 1": "bc34599c6d820df3",
    "trellis 2": "83d80ae0e921b32f",
    "trellis 3": "2d8f1580f7cf79f9",
    "trellis 4": "7e1d596251fd60a4",
    "matrix": "a7044330de5268e7",
}


def known_rows() -> Dense:
    """Full 24-bit values, in rows from the subnormal range up to 1e30."""
    count = 19
    words = np.frombuffer(hashlib.shake_128(b"isosketch").digest(4 * count * _INPUT_DIM), "<i4")
    exponents = np.arange(count)[:, None] * 13 - 165
    return np.ldexp(words.reshape(count, _INPUT_DIM).astype(np.float64), exponents).astype(np.float32)


def known_projectors() -> Iterator[tuple[str, Projector]]:
    dims = {"input_dim": _INPUT_DIM, "output_dim": _OUTPUT_DIM}
    for name, family in FAMILIES.items():
        if family.seeded:
            yield name, Projector({"family": name, "seed": 1} | dims)
    for output_type in ("float16", "int8", "bits"):
        options = {"family": "gaussian", "seed": 1, "metric": "cosine", "output_type": output_type}
        yield output_type, Projector(options | dims)
    for bits_per_dim in BITS_PER_DIM:
        coded = {"family": "hadamard", "seed": 1, "output_type": "trellis", "bits_per_dim": bits_per_dim}
        yield f"trellis {bits_per_dim}", Projector(coded | dims)
    weights = np.resize(known_rows()[10], (_OUTPUT_DIM, _INPUT_DIM + 1))[:, 1:]
    stored = StoredMatrix(weights, np.arange(_OUTPUT_DIM) / 3).to_bytes()
    address = matrix_address(stored)
    yield (
        "matrix",
        Projector({"family": "matrix", "matrix": address, "method": "import"} | dims, {address: stored}),
    )


def check_known_answers() -> None:
    """Raise ``VerificationFailed`` unless every family gives its known bytes. Compiles the kernels too."""
    rows = known_rows()
    for name, projector in known_projectors():
        for kind, batch in (("dense", rows), ("sparse", scipy.sparse.csr_array(rows))):
            found = hashlib.sha256(projector.project(batch).tobytes()).hexdigest()[:16]
            if found != KNOWN_ANSWERS[name]:
                raise VerificationFailed(
                    f"known-answer test failed for {name} on {kind} rows: found {found}, expected "
                    f"{KNOWN_ANSWERS[name]}. This process does not compute sketch format 1 correctly."
                )
