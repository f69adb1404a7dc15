"""A known answer for every kernel. A process that computes other bytes must not return them."""

import hashlib
from collections.abc import Iterable

import numpy as np
import scipy

from isosketch.batch import Dense
from isosketch.errors import VerificationFailed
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

_passed: set[tuple[str, bool]] = set()


def known_rows() -> Dense:
    """Full 24-bit values, in rows from the subnormal range up to 1e30."""
    count = 19
    words = np.frombuffer(hashlib.shake_128(b"isosketch").digest(4 * count * _INPUT_DIM), "<i4")
    exponents = np.arange(count)[:, None] * 13 - 165
    return np.ldexp(words.reshape(count, _INPUT_DIM).astype(np.float64), exponents).astype(np.float32)


def known_projector(name: str) -> Projector:
    """The projector of one entry of ``KNOWN_ANSWERS``."""
    fields = {"input_dim": _INPUT_DIM, "output_dim": _OUTPUT_DIM}
    if name == "matrix":
        weights = np.resize(known_rows()[10], (_OUTPUT_DIM, _INPUT_DIM + 1))[:, 1:]
        stored = StoredMatrix(weights, np.arange(_OUTPUT_DIM) / 3).to_bytes()
        address = matrix_address(stored)
        return Projector(fields | {"family": name, "matrix": address, "method": "import"}, {address: stored})
    output_type, _, bits_per_dim = name.partition(" ")
    options: dict[str, object]
    if name in FAMILIES:
        options = {"family": name}
    elif bits_per_dim:
        options = {"family": "hadamard", "output_type": output_type, "bits_per_dim": float(bits_per_dim)}
    else:
        options = {"family": "gaussian", "metric": "cosine", "output_type": output_type}
    return Projector(fields | options | {"seed": 1})


def _check(name: str, sparse: bool) -> None:
    if (name, sparse) in _passed:
        return
    rows = scipy.sparse.csr_array(known_rows()) if sparse else known_rows()
    found = hashlib.sha256(known_projector(name).project(rows, threads=1).tobytes()).hexdigest()[:16]
    if found != KNOWN_ANSWERS[name]:
        raise VerificationFailed(
            f"known-answer test failed for {name} on {'sparse' if sparse else 'dense'} rows: found {found}, "
            f"expected {KNOWN_ANSWERS[name]}. This process does not compute sketch format 1 correctly."
        )
    _passed.add((name, sparse))


def check_known_answers(names: Iterable[str] = KNOWN_ANSWERS) -> None:
    """Raise ``VerificationFailed`` unless these give their known bytes. Each is run once in a process."""
    for name in names:
        _check(name, sparse=False)
        _check(name, sparse=True)


def check_default_family() -> None:
    _check("orthogonal", sparse=False)


def kernels_of(projector: Projector) -> list[str]:
    """The names of the known answers that cover every kernel that ``projector`` uses."""
    spec = projector.spec
    used = {step.spec.family for step in (projector, *projector.stages)} | {spec.output_type}
    # The answer of float16 also covers the scaling to unit length, and the dense product.
    return [name for name in KNOWN_ANSWERS if name.partition(" ")[0] in {*used, "float16"}]
