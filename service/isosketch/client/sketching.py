"""Operations that give a row for each row: projecting, here or there, and going back."""

from functools import partial
from typing import Any, Literal

import httpx
import numpy as np
from numpy.typing import NDArray

from isosketch.batch import Batch, shaped_like
from isosketch.client.batches import Batches, Gathered, batch_of
from isosketch.client.local import probe
from isosketch.client.session import projection_path, read, segment, unexpected
from isosketch.client.steps import Steps, compute, operation
from isosketch.errors import VerificationFailed
from isosketch.models.operations import Privacy, Reconstruction, Release
from isosketch.models.resources import Answer, Projection, Ref
from isosketch.sketch.projector import Projector
from isosketch.sketch.spec import Spec
from isosketch.wire import NPY, decode_sketches

# Noise is slow to draw, and a request that ends unanswered cannot be sent again.
_PRIVATE_ANSWER_NBYTES = 2**20


class _Recovered(Answer):
    residuals: list[float]
    converged: list[bool]


class _Released(Answer):
    privacy: Privacy


class Sketching(Batches):
    @operation
    def project(self, ref: Ref, vectors: Any) -> Steps[NDArray[Any]]:
        """Sketch any number of rows, dense or SciPy sparse, as ``Projector.project`` does.

        They are sent in parts that fit the service's limits, and a name is resolved once for all of them.
        """
        sketches = yield from self._project(ref, (yield from batch_of(vectors)))
        return shaped_like(vectors, sketches)

    @operation
    def local(self, ref: Ref) -> Steps[Projector]:
        """The projection as a ``Projector`` in this process, once it is seen to give the service's bytes."""
        return self._local(ref)

    @operation
    def reconstruct(
        self, ref: Ref, sketches: Any, method: Literal["least_norm", "adjoint", "sparse"] = "least_norm"
    ) -> Steps[Reconstruction]:
        """Vectors that have these sketches, with each one's residual and whether its solver converged."""
        batch = yield from batch_of(sketches)
        vectors, residuals, converged = (Gathered(batch.shape[0]) for _ in range(3))

        def take(answer: httpx.Response, rows: slice) -> None:
            recovered = read(_Recovered, answer)
            vectors.put(answer, rows, _rows(answer))
            residuals.put(answer, rows, np.array(recovered.residuals, float))
            converged.put(answer, rows, np.array(recovered.converged, bool))

        query = {"method": method, "encoding": "base64"}
        yield from self._send_in_parts(ref, "reconstruct", query, batch, take)
        rows = yield from self._with_width(vectors.rows, ref, "input_dim")
        return Reconstruction(rows, residuals.rows, converged.rows)

    @operation
    def project_private(
        self,
        ref: Ref,
        vectors: Any,
        *,
        privacy_epsilon: float,
        privacy_delta: float,
        clip_norm: float,
        max_change: float | None = None,
    ) -> Steps[Release]:
        """Clip, project and add noise, for differential privacy. The service sees the raw vectors.

        Every release spends the budget again, so a request that may have been answered is not sent twice.
        """
        batch = yield from batch_of(vectors)
        noisy, terms = Gathered(batch.shape[0]), []

        def take(answer: httpx.Response, rows: slice) -> None:
            terms.append(read(_Released, answer).privacy)
            noisy.put(answer, rows, _rows(answer))

        query = {
            "privacy_epsilon": privacy_epsilon,
            "privacy_delta": privacy_delta,
            "clip_norm": clip_norm,
            "max_change": max_change,
            "encoding": "base64",
        }
        yield from self._send_in_parts(
            ref, "private", query, batch, take, answer_nbytes=_PRIVATE_ANSWER_NBYTES, repeatable=False
        )
        rows = yield from self._with_width(noisy.rows, ref, "output_dim")
        return Release(shaped_like(vectors, rows), terms[0])

    def _with_width(self, rows: NDArray[Any], ref: Ref, width: str) -> Steps[NDArray[Any]]:
        """An empty JSON list does not say how wide its rows would be."""
        return rows if len(rows) else rows.reshape(0, (yield from self._projection(ref)).spec[width])

    def _project(self, ref: Ref, batch: Batch) -> Steps[NDArray[Any]]:
        sketches = Gathered(batch.shape[0])

        def take(answer: httpx.Response, rows: slice) -> None:
            sketches.put(answer, rows, _rows(answer))

        yield from self._send_in_parts(ref, "project", {}, batch, take, accept=NPY)
        return sketches.rows

    def _local(self, ref: Ref) -> Steps[Projector]:
        projection = ref if isinstance(ref, Projection) else (yield from self._projection(ref))
        spec = Spec.parse(projection.spec)
        if spec.id != projection.id:
            raise VerificationFailed(f"the spec that the service gave for {projection.id} has id {spec.id}")
        parts: dict[str, Spec | bytes] = {}
        wanted = list(spec.needs)
        while wanted:
            if (address := wanted.pop()) in parts:
                continue
            path = f"{projection_path(projection)}/parts/{segment(address)}"
            answer = yield from self._send("GET", path, accept="*/*")
            if address.startswith("prj_"):
                parts[address] = stage = Spec.parse(read(Answer, answer).to_dict())
                if stage.id != address:
                    raise VerificationFailed(
                        f"the spec that the service gave for {address} has id {stage.id}"
                    )
                wanted += stage.needs
            else:
                parts[address] = answer.content
        projector = Projector(spec, parts)
        rows, ours = yield from compute(partial(probe, projector))
        theirs = yield from self._project(projection, rows)
        if (ours.dtype, ours.tobytes()) != (theirs.dtype, theirs.tobytes()):
            raise VerificationFailed(
                f"this process and the service at {self.url} give different bytes for {projection.id}: "
                "one of the two installations is faulty"
            )
        return projector


def _rows(answer: httpx.Response) -> NDArray[Any]:
    try:
        return decode_sketches(answer.content)
    except ValueError as error:
        raise unexpected(answer, str(error)) from None
