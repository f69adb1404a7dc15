"""Running a service's projection in this process. This is the only client module that needs the engine."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from isosketch.analysis.reconstruction import least_norm
from isosketch.batch import Batch, as_batch, sparse_batch
from isosketch.certificates.issue import certify
from isosketch.client import batches
from isosketch.client.session import JsonObject, Session, projection_path, segment
from isosketch.client.steps import Steps, compute
from isosketch.errors import InvalidBatch, VerificationFailed
from isosketch.models.certificate import Certificate, CertifyOptions
from isosketch.models.resources import Projection, Ref
from isosketch.sketch.projector import Projector
from isosketch.sketch.spec import Spec

_PROBE_ROWS = 8
_MAX_DENSE_PROBE_WIDTH = 2**12
_SPARSE_PROBE_NONZEROS = 1024
_FLOAT32_MAX = float(np.finfo(np.float32).max)


def fetch_projector(session: Session, ref: Ref) -> Steps[Projector]:
    """Fetch a projection with its parts, and check that it gives the service's bytes here."""
    projection = ref if isinstance(ref, Projection) else (yield from session.projection(ref))
    spec = _verified_spec(projection.spec, projection.id)
    parts: dict[str, Spec | bytes] = {}
    missing = list(spec.needs)
    while missing:
        if (address := missing.pop()) in parts:
            continue
        path = f"{projection_path(projection)}/parts/{segment(address)}"
        if address.startswith("prj_"):
            fields = yield from session.call(JsonObject, "GET", path)
            parts[address] = stage = _verified_spec(fields.root, address)
            missing += stage.needs
        else:
            parts[address] = (yield from session.send("GET", path, accept="*/*")).content
    projector = Projector(spec, parts)
    rows, ours = yield from compute(partial(_probe, projector))
    theirs = yield from batches.project(session, projection, rows)
    if (ours.dtype, ours.tobytes()) != (theirs.dtype, theirs.tobytes()):
        raise VerificationFailed(
            f"this process and the service at {session.url} give different bytes for {projection.id}. "
            "One of the two installations is faulty"
        )
    return projector


def certify_unsigned(session: Session, ref: Ref, batch: Batch, options: CertifyOptions) -> Steps[Certificate]:
    projector = yield from fetch_projector(session, ref)
    return (yield from compute(lambda: certify(projector, batch, projector.project(batch), options)))


def _verified_spec(fields: dict[str, Any], expected_id: str) -> Spec:
    spec = Spec.parse(fields)
    if spec.id != expected_id:
        raise VerificationFailed(f"the spec that the service gave for {expected_id} has id {spec.id}")
    return spec


def _probe(projector: Projector) -> tuple[Batch, NDArray[Any]]:
    """Random rows that ``projector`` accepts, and their sketches.

    An output type with a small range refuses large sketches. It also rounds small ones to zero, and equal
    zeros prove nothing. So the rows start large and shrink until they fit.
    """
    spec, random = projector.spec, np.random.default_rng()
    center = None
    if spec.codec.largest < _FLOAT32_MAX and spec.metric != "cosine" and projector.offset().any():
        # With an offset, only rows near this point have sketches within the range.
        center = least_norm(projector, np.zeros((1, spec.output_dim), np.float32))
    dense = spec.input_dim <= _MAX_DENSE_PROBE_WIDTH or center is not None
    nonzeros = spec.input_dim if dense else _SPARSE_PROBE_NONZEROS
    values = random.uniform(-1, 1, (_PROBE_ROWS, nonzeros))
    values *= 2**12 * (spec.int8_range or 2**-12)
    while True:
        if dense:
            rows = as_batch(values if center is None else values + center)
        else:
            columns = [random.choice(spec.input_dim, nonzeros, replace=False) for _ in range(_PROBE_ROWS)]
            starts = np.arange(_PROBE_ROWS + 1) * nonzeros
            rows = sparse_batch(starts, np.concatenate(columns), values.reshape(-1), spec.input_dim)
        try:
            return rows, projector.project(rows)
        except InvalidBatch:
            values /= 4
            if np.abs(values).max() < 1e-36:
                raise
