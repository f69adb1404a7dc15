"""Operations that speak of a whole set of rows: certificates, plans, calibration and fitted matrices."""

from functools import partial
from typing import Any, Literal

import numpy as np
import scipy.sparse

from isosketch.batch import Batch, as_batch
from isosketch.certificates.issue import certify
from isosketch.client.batches import batch_of
from isosketch.client.session import given, projection_path, read, segment
from isosketch.client.sketching import Sketching
from isosketch.client.steps import Steps, compute, operation
from isosketch.models.certificate import Certificate, CertifyOptions
from isosketch.models.dimension import Calibration, PlanResult
from isosketch.models.resources import Answer, Projection, Ref

_CERTIFY_ADVICE = (
    "Certificates of parts say nothing of the pairs between them. "
    "With signed=False, all rows are measured in this process."
)
_SAMPLE_ADVICE = "Pass a random sample of the rows."


class Analyses(Sketching):
    @operation
    def certify(
        self, /, ref: Ref, vectors: Any, *, signed: bool = True, **options: Any
    ) -> Steps[Certificate]:
        """Measure what the projection does to these rows: ``certify(ref, vectors, eps=0.2, neighbors=10)``.

        A certificate always covers every row given. The service signs and stores what fits in one request,
        and more is a LimitExceeded. With ``signed=False`` any number is measured here, and nobody signs.
        """
        asked = CertifyOptions.parse(given(options))
        batch = yield from batch_of(vectors)
        if not signed:
            local = yield from self._local(ref)
            return (yield from compute(lambda: certify(local, batch, local.project(batch), asked)))
        path, query = f"{projection_path(ref)}/certify", asked.model_dump(exclude_unset=True)
        return read(Certificate, (yield from self._send_whole(path, query, batch, _CERTIFY_ADVICE)))

    @operation
    def certificate(self, certificate_id: str) -> Steps[Certificate]:
        """A certificate that the service still stores."""
        return read(Certificate, (yield from self._send("GET", _certificate_path(certificate_id))))

    @operation
    def report(self, certificate_id: str) -> Steps[str]:
        """A stored certificate as one self-contained HTML page."""
        path = f"{_certificate_path(certificate_id)}/report"
        return (yield from self._send("GET", path, accept="text/html")).text

    @operation
    def public_keys(self) -> Steps[dict[str, Any]]:
        """The JWK set that verifies this service's certificates."""
        return read(Answer, (yield from self._send("GET", "/.well-known/jwks.json", public=True))).to_dict()

    @operation
    def plan(self, /, sample: Any = None, **question: Any) -> Steps[PlanResult]:
        """Each family's smallest proved ``output_dim``: ``plan(n_points=100_000, eps=0.2, input_dim=1536)``.

        Given a ``sample`` of rows in place of ``n_points`` or ``set``, it plans from their Gaussian width.
        """
        if sample is None:
            answer = yield from self._send("POST", "/v1/plan", document=question)
        else:
            batch = yield from batch_of(sample)
            answer = yield from self._send_whole("/v1/plan/width", question, batch, _SAMPLE_ADVICE)
        return read(PlanResult, answer)

    @operation
    def calibrate(self, /, sample: Any, **options: Any) -> Steps[Calibration]:
        """The smallest ``output_dim`` that reaches a ``recall`` or a measured ``eps`` on a sample of rows."""
        if isinstance(compared := options.get("compare"), list | tuple):
            options["compare"] = ",".join(compared)
        batch = yield from batch_of(sample)
        return read(
            Calibration, (yield from self._send_whole("/v1/calibrate", options, batch, _SAMPLE_ADVICE))
        )

    @operation
    def fit(
        self, /, method: Literal["import", "pca", "whiten"], rows: Any, *, mean: Any = None, **options: Any
    ) -> Steps[Projection]:
        """Store a matrix: ``rows`` itself for ``import``, else one fitted to them.

        ``mean`` is subtracted from every vector, for an imported matrix or with ``given="covariance"``.
        """
        batch = yield from batch_of(rows)
        if mean is not None:
            batch = yield from compute(partial(_with_last_row, batch, mean))
            options["with_mean"] = True
        sampled = method != "import" and options.get("given") != "covariance"
        advice = _SAMPLE_ADVICE if sampled else "The service's operator can raise that limit."
        answer = yield from self._send_whole("/v1/fits", {**options, "method": method}, batch, advice)
        return read(Projection, answer)


def _certificate_path(certificate_id: str) -> str:
    return f"/v1/certificates/{segment(certificate_id)}"


def _with_last_row(batch: Batch, row: Any) -> Batch:
    last = as_batch(row, batch.shape[1])
    if isinstance(batch, np.ndarray) and isinstance(last, np.ndarray):
        return np.concatenate([batch, last])
    return as_batch(scipy.sparse.vstack([scipy.sparse.csr_array(batch), scipy.sparse.csr_array(last)]))
