"""The methods of ``Client`` and ``AsyncClient``, each written once as a generator (see ``steps.py``)."""

# dict(name=name) mirrors the keywords of a signature.
# ruff: noqa: C408

import binascii
import importlib
import secrets
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, TypedDict, Unpack

import httpx
import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import BaseModel, RootModel, ValidationError

from isosketch.batch import append_row, shaped_like
from isosketch.certificates.commitment import CommittedCorpus, Committer
from isosketch.client import batches
from isosketch.client.batches import batch_for, batch_of, send_split, send_whole
from isosketch.client.corpus import commit, spot_check
from isosketch.client.distances import distances
from isosketch.client.session import (
    JsonObject,
    Session,
    known_id,
    projection_path,
    read,
    segment,
    without_none,
)
from isosketch.client.steps import Steps, compute, operation
from isosketch.errors import Conflict, InvalidOption, InvalidSpec, quote
from isosketch.models.base import invalid
from isosketch.models.calibration import Calibration
from isosketch.models.certificate import Certificate
from isosketch.models.certificate_2 import AnyCertificate, Certificate2, CertifyRequest
from isosketch.models.corpus import check_corpus_options
from isosketch.models.dimension import Distances, InfiniteSet, PlanResult, Target
from isosketch.models.operations import DistanceEstimates, Privacy, Reconstruction, RecoveryMethod, Release
from isosketch.models.resources import Info, Name, Projection, Ref, Status, StoredCertificate
from isosketch.models.spec_fields import FamilyName, Method, Metric, OutputType, SpecFields

if TYPE_CHECKING:
    from isosketch.sketch.projector import Projector

# The default of a field of ``create``. None would mean "drop the spec's own value".
_FROM_SPEC: Any = ...
# Noise is slow to draw, and a private request that times out cannot be retried. So these requests are small.
_PRIVATE_RESPONSE_NBYTES = 2**20
_SAMPLE_ADVICE = "Pass a random sample of the rows."


class _Unlisted(TypedDict):
    """Keywords that a method does not name. A type checker flags them. At run time the service judges them,
    so a caller can still use an option that only a later release knows."""


_Certificate = RootModel[AnyCertificate]


class _Page(BaseModel):
    projections: list[Projection] = []
    names: list[Name] = []
    certificates: list[StoredCertificate] = []
    next_cursor: str | None


class _Base64Rows(BaseModel):
    vectors: list[str]

    def rows(self) -> NDArray[np.float32]:
        values = np.frombuffer(b"".join(map(binascii.a2b_base64, self.vectors)), "<f4").astype(np.float32)
        return values.reshape(len(self.vectors), -1 if self.vectors else 0)


class _ReconstructedRows(_Base64Rows):
    residuals: list[float]
    converged: list[bool]


class _PrivateRows(_Base64Rows):
    privacy: Privacy


class Operations:
    """What both clients can do. ``Client`` describes ``ref`` and the errors that every method can raise."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self.url = session.url

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.url!r})"

    @property
    def retries(self) -> int:
        """How often a request is sent again after a temporary error. It can be changed at any time."""
        return self._session.retries

    @retries.setter
    def retries(self, count: int) -> None:
        self._session.retries = count

    @operation
    def info(self) -> Steps[Info]:
        """Return the service's version and limits."""
        return self._session.info()

    @operation
    def status(self) -> Steps[Status]:
        """Return the state of Redis, your key's team and role, and the team's use of its quotas."""
        return self._session.call(Status, "GET", "/v1/status")

    # Projections and names

    @operation
    def create(
        self,
        /,
        spec: BaseModel | Mapping[str, Any] | None = None,
        *,
        input_dim: int | None = _FROM_SPEC,
        output_dim: int | None = _FROM_SPEC,
        target: Target | Mapping[str, float | str] | None = _FROM_SPEC,
        seed: int | str | None = _FROM_SPEC,
        family: FamilyName | None = _FROM_SPEC,
        metric: Metric | None = _FROM_SPEC,
        output_type: OutputType | None = _FROM_SPEC,
        bits_per_dim: float | None = _FROM_SPEC,
        center: ArrayLike | None = _FROM_SPEC,
        int8_range: float | None = _FROM_SPEC,
        density: float | Literal["auto"] | None = _FROM_SPEC,
        nonzeros: int | None = _FROM_SPEC,
        stages: Iterable[Ref] | None = _FROM_SPEC,
        matrix: str | None = _FROM_SPEC,
        method: Method | None = _FROM_SPEC,
        format: int | None = _FROM_SPEC,
        **unlisted: Unpack[_Unlisted],
    ) -> Steps[Projection]:
        """Store a projection. The same spec always gives the same id, so it is safe to repeat.

        A keyword replaces that field of ``spec``. None resets the field to its default.

        Args:
            spec: A spec to start from, or a value that holds one, such as a calibration or a projection.
            input_dim: The width of the vectors.
            output_dim: The width of the sketches. For "trellis", the default is ``input_dim``.
            target: ``{"n_points": …, "eps": …}``, to use the smallest ``output_dim`` proved for it.
                It may also hold ``delta`` and ``distances``, as in ``plan``.
            seed: A whole number that fixes the matrix. The default is 128 random bits.
            family: The kind of matrix. The default is "orthogonal" up to 4,096 inputs, else "gaussian".
            metric: The distance to keep. The default is "euclidean".
            output_type: How a sketch is stored. The default is "float32".
            bits_per_dim: For "trellis", 0.5, 1, 2, 3 or 4. The default is 4.
            center: For "trellis", a vector to subtract from every row, such as the mean of some rows.
            int8_range: For "int8", the value that is stored as 127.
            density: For "achlioptas", the share of entries that are not zero.
            nonzeros: For "sparse", the entries in each column that are not zero.
            stages: The projections of a chain, in the order in which they are applied.
            matrix: For "matrix", the address of a matrix that ``fit`` stored.
            method: For "matrix", how the matrix was made.
            format: The version of the sketch format.

        Returns:
            The projection, with its id and its complete spec.

        Raises:
            InvalidSpec: A field is unknown, missing or out of range.
            NoReduction: The ``output_dim`` for ``target`` is not below ``input_dim``.
            QuotaExceeded: The team may store no more projections.

        Example:
            >>> import isosketch
            >>> with isosketch.Client() as client:
            ...     client.create(input_dim=768, output_dim=256, seed=7, metric="cosine").spec["family"]
            'orthogonal'
        """
        base = spec.model_dump(mode="json") if isinstance(spec, BaseModel) else spec or {}
        base = base.get("spec", base)
        if not isinstance(base, Mapping):
            raise InvalidSpec(f"expected a spec; found {quote(base)}")
        keywords = dict(unlisted, input_dim=input_dim, output_dim=output_dim, target=target, seed=seed)
        keywords.update(family=family, metric=metric, output_type=output_type, int8_range=int8_range)
        keywords.update(density=density, nonzeros=nonzeros, stages=stages, matrix=matrix, method=method)
        keywords.update(bits_per_dim=bits_per_dim, center=center, format=format)
        changes = {name: value for name, value in keywords.items() if value is not _FROM_SPEC}
        fields = without_none({**base, **changes})
        if not isinstance(fields.get("center", ""), str):
            fields["center"] = _base64_center(fields["center"])
        if "stages" in fields:
            fields.setdefault("family", "chain")
            refs, fields["stages"] = _as_list("stages", fields["stages"]), []
            for ref in refs:
                fields["stages"].append((yield from self._id_of(ref)))
        elif "matrix" not in fields:
            # The seed is drawn here, so that a retried request does not make a second projection.
            fields.setdefault("seed", str(secrets.randbits(128)))
        return (yield from self._session.call(Projection, "POST", "/v1/projections", fields))

    @operation
    def get(self, ref: Ref) -> Steps[Projection]:
        """Return the projection that ``ref`` names. Pass the result to later calls, in case a name moves."""
        return self._session.projection(ref)

    @operation
    def projections(self) -> Steps[list[Projection]]:
        """Return every projection that your team owns or may use, except the retired ones."""
        return [item for page in (yield from self._pages("/v1/projections")) for item in page.projections]

    @operation
    def retire(self, ref: Ref, *, force: bool = False) -> Steps[None]:
        """Take a projection out of use. Calling ``create`` with its spec brings it back.

        Args:
            ref: The projection.
            force: Retire it even if a name points at it. This needs the admin role.

        Raises:
            Conflict: The projection is in use.
        """
        path = projection_path((yield from self._id_of(ref)))
        yield from self._session.send("DELETE", path, {"force": force or None})

    @operation
    def share(self, ref: Ref, teams: Iterable[str]) -> Steps[Projection]:
        """Set the other teams that may use a projection, and return the projection.

        Args:
            ref: The projection.
            teams: The complete list, which replaces the earlier one. An empty list ends the sharing.
        """
        document = {"teams": _as_list("teams", teams)}
        return self._session.call(Projection, "PUT", f"{projection_path(ref)}/sharing", document)

    @operation
    def set_name(self, name: str, ref: Ref, *, expected_version: int | None = None) -> Steps[Name]:
        """Point a name at a projection, and return the name with its new version.

        Args:
            name: A new or existing name.
            ref: The projection.
            expected_version: Move the name only if it is at this version. 0 means that it must be new.

        Raises:
            Conflict: The name is not at ``expected_version``.
        """
        projection_id = yield from self._id_of(ref)
        document = {"projection_id": projection_id, "expected_version": expected_version}
        try:
            return (yield from self._session.call(Name, "PUT", _name_path(name), document))
        except Conflict as conflict:
            if expected_version is None or conflict.context["attempts"] == 1:
                raise
            # An earlier attempt may have moved the name, although its response was lost.
            current = yield from self._session.call(Name, "GET", _name_path(name))
            if (current.version, current.projection_id) != (expected_version + 1, projection_id):
                raise
            return current

    @operation
    def get_name(self, name: str) -> Steps[Name]:
        """Return a name with its history, or raise ``NotFound``."""
        return self._session.call(Name, "GET", _name_path(name))

    @operation
    def names(self) -> Steps[list[Name]]:
        """Return every name that your team owns or may use, without their histories."""
        return [item for page in (yield from self._pages("/v1/names")) for item in page.names]

    @operation
    def share_name(self, name: str, teams: Iterable[str]) -> Steps[Name]:
        """Set the other teams that may use a name, as ``team:name``, and return the name.

        Args:
            name: One of your team's names.
            teams: The complete list, which replaces the earlier one. An empty list ends the sharing.
        """
        document = {"teams": _as_list("teams", teams)}
        return self._session.call(Name, "PUT", f"{_name_path(name)}/sharing", document)

    # Operations with one result for each row. They split a large input over several requests.

    @operation
    def project(self, ref: Ref, vectors: Any) -> Steps[NDArray[Any]]:
        """Sketch any number of vectors in the service.

        Args:
            ref: The projection. A name is resolved once for the whole call.
            vectors: An array, nested lists or a SciPy sparse matrix of shape (n, input_dim), or one vector.

        Returns:
            An array of shape (n, output_dim) in the spec's ``output_type``, or one sketch for one vector.
            "bits" and "trellis" give rows of bytes instead, as uint8.

        Raises:
            InvalidBatch: A row has the wrong width, or holds a value that cannot be projected.
            LimitExceeded: A single row is too large for the service.
        """
        batch = yield from batch_for(self._session, ref, vectors)
        return shaped_like(vectors, (yield from batches.project(self._session, ref, batch)))

    @operation
    def distances(
        self, ref: Ref, queries: Any, sketches: Any, confidence: float = 0.99
    ) -> Steps[DistanceEstimates]:
        """Estimate the distance from each query to the vector behind each sketch, in the service.

        ``client.local(ref).distances`` gives the same figures without sending any rows, and is much faster.

        Args:
            ref: The projection that made the sketches. A name is resolved once for the whole call.
            queries: Original vectors, of shape (queries, input_dim). One vector counts as one row.
            sketches: What ``project`` returned, or the bytes of each of its rows.
            confidence: The chance, over the seed, that one true distance is within its ``low`` and ``high``.

        Returns:
            ``estimate``, ``low`` and ``high``, each of shape (queries, sketches). A distance is the squared
            Euclidean one, or 1 − cosine. The limits are None if the family has no known law.

        Raises:
            InvalidBatch: A query cannot be projected, or the sketches are not of this projection.
            InvalidOption: ``confidence`` is not between 0 and 1.
        """
        return distances(self._session, ref, queries, sketches, confidence)

    @operation
    def local(self, ref: Ref) -> "Steps[Projector]":
        """Fetch a projection, to run it in this process with no further requests.

        Returns:
            A ``Projector`` that was checked against the service's bytes on a few random rows.

        Raises:
            VerificationFailed: The spec does not match its id, or the bytes differ.

        Example:
            >>> import isosketch
            >>> with isosketch.Client() as client:
            ...     projector = client.local(client.create(input_dim=4, output_dim=2, seed=1))
            >>> projector.project([1, 2, 3, 4]).shape
            (2,)
        """
        yield from _load_engine()
        from isosketch.client.local import fetch_projector

        return (yield from fetch_projector(self._session, ref))

    @operation
    def reconstruct(
        self, ref: Ref, sketches: Any, method: RecoveryMethod = "least_norm"
    ) -> Steps[Reconstruction]:
        """Find vectors that have these sketches. They are usually not the original vectors.

        Args:
            ref: The projection.
            sketches: What ``project`` returned.
            method: "least_norm" finds the shortest such vector, and "sparse" the one of least ℓ1 norm.
                "adjoint" only multiplies by the transposed matrix.

        Returns:
            ``vectors`` of shape (n, input_dim), and ``residuals`` and ``converged`` of shape (n,).

        Raises:
            InvalidInput: The sketches do not fit the projection, or it cannot be inverted.
        """

        def decode(response: httpx.Response) -> list[NDArray[Any]]:
            result = read(_ReconstructedRows, response)
            return [result.rows(), np.array(result.residuals, float), np.array(result.converged, bool)]

        batch, query = (yield from batch_of(sketches)), {"method": method, "encoding": "base64"}
        rows, *figures = yield from send_split(self._session, ref, "reconstruct", query, batch, decode)
        return Reconstruction((yield from self._widen_empty(rows, ref, "input_dim")), *figures)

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

        Each release spends the privacy budget again. So a request that may have run is never retried.

        Args:
            ref: The projection.
            vectors: Rows of shape (n, input_dim), or one vector.
            privacy_epsilon: The ε of (ε, δ)-differential privacy, for each row.
            privacy_delta: The δ. Choose it well below one over the number of people.
            clip_norm: Longer rows are scaled down to this length.
            max_change: Hide only a change of this size in one value of a row, which needs less noise.

        Returns:
            The noisy ``vectors`` of shape (n, output_dim), and the ``privacy`` that they have.

        Raises:
            InvalidInput: An option is out of range, or a row cannot be projected.
        """
        reported: list[Privacy] = []

        def decode(response: httpx.Response) -> list[NDArray[Any]]:
            result = read(_PrivateRows, response)
            reported.append(result.privacy)
            return [result.rows()]

        batch = yield from batch_for(self._session, ref, vectors)
        query = dict(privacy_epsilon=privacy_epsilon, privacy_delta=privacy_delta, encoding="base64")
        query.update(clip_norm=clip_norm, max_change=max_change)
        send = partial(send_split, response_nbytes=_PRIVATE_RESPONSE_NBYTES, repeatable=False)
        [rows] = yield from send(self._session, ref, "private", query, batch, decode)
        rows = yield from self._widen_empty(rows, ref, "output_dim")
        return Release(shaped_like(vectors, rows), reported[0])

    # Operations with one result for all rows. They need all rows in one request.

    @operation
    def certify(
        self,
        /,
        ref: Ref,
        vectors: Any,
        *,
        eps: float | None = None,
        recall: float | None = None,
        neighbors: int | None = None,
        distances: Distances | None = None,
        n_points: float | None = None,
        delta: float | None = None,
        all_pairs_limit: int | None = None,
        sample_pairs: int | None = None,
        format: int | None = None,
        signed: bool = True,
        store: bool = True,
        **unlisted: Unpack[_Unlisted],
    ) -> Steps[Certificate]:
        """Measure how a projection changes the distances between these rows.

        Args:
            ref: The projection.
            vectors: Rows of shape (n, input_dim). The certificate covers all of them.
            eps: Give a verdict on whether every squared distance stays within a factor of 1 ± eps.
            recall: Give a verdict on whether a search finds this share of the true nearest neighbours.
            neighbors: Measure the recall of this many nearest neighbours. With ``recall``, the default is 10.
            distances: With ``"plain"``, ``eps`` bounds distances that are not squared.
            n_points: State the theorem's guarantee for a corpus of this size. The default is n.
            delta: The allowed failure probability. The default is 0.01.
            all_pairs_limit: With more rows than this, pairs are sampled. The default is 20,000.
            sample_pairs: How many pairs to sample. The default is 250,000.
            format: The certificate's format. The default is 2, or 1 if the service knows no other.
            signed: If False, measure in this process. That takes any number of rows, and nobody signs.
            store: If False, the service keeps no copy of a certificate that it signs.

        Returns:
            The certificate. If the service's quota has no room for a copy, one of its ``warnings`` says so.

        Raises:
            InvalidInput: An option is out of range, or a row cannot be projected.
            LimitExceeded: The certificate is to be signed, and the rows do not fit in one request.

        Example:
            >>> import isosketch, isosketch.sample
            >>> with isosketch.Client() as client:
            ...     projection = client.create(input_dim=384, output_dim=192, seed=42)
            ...     client.certify(projection, isosketch.sample.load()[:100], eps=0.5).verdict
            'holds'
        """
        keywords = dict(unlisted, eps=eps, neighbors=neighbors, n_points=n_points, delta=delta)
        keywords.update(all_pairs_limit=all_pairs_limit, sample_pairs=sample_pairs)
        keywords.update(recall=recall, distances=distances, format=2 if format is None else format)
        options = CertifyRequest.parse(without_none(keywords))
        batch = yield from batch_for(self._session, ref, vectors)
        if not signed:
            yield from _load_engine()
            from isosketch.client.local import certify_unsigned

            return (yield from certify_unsigned(self._session, ref, batch, options))
        advice = "Call certify_corpus for a spot check, or pass signed=False to measure in this process."
        path, query = f"{projection_path(ref)}/certify", options.model_dump(exclude_unset=True)
        query |= {} if store else {"store": False}
        try:
            response = yield from send_whole(self._session, path, query, batch, advice)
        except InvalidOption as error:
            # Release 1.0.0 does not know the option, and issues only format 1.
            if error.context.get("option") != "format" or format == 2 or options.needs_format_2:
                raise
            del query["format"]
            response = yield from send_whole(self._session, path, query, batch, advice)
        return read(_Certificate, response).root

    @operation
    def certify_corpus(
        self,
        /,
        ref: Ref,
        vectors: Any,
        sketches: Any = None,
        *,
        eps: float | None = None,
        distances: Distances | None = None,
        n_points: float | None = None,
        delta: float | None = None,
        all_pairs_limit: int | None = None,
        sample_pairs: int | None = None,
        store: bool = True,
        **unlisted: Unpack[_Unlisted],
    ) -> Steps[Certificate2]:
        """Get one signed certificate for any number of rows, by a spot check of up to 20,000 of them.

        The rows are read twice, a chunk at a time. The keywords are as in ``certify``.

        Args:
            ref: The projection. A name is resolved once for the whole call.
            vectors: An array, a memory map or a sparse matrix. For a corpus in shards, pass a list of those,
                or a function that returns an iterator of them.
            sketches: The sketches that you stored, in the same shards. Without them, the service projects
                every row.

        Returns:
            The certificate. Its verdict is "holds_on_sample" at best, and ``corpus`` bounds the share of rows
            with a wrong sketch.

        Raises:
            InvalidOption: An option is out of range, or ``vectors`` can be read only once.
            InvalidBatch: A row cannot be projected, a drawn row has a wrong sketch, or there are no rows.

        Example:
            >>> import isosketch, isosketch.sample
            >>> vectors = isosketch.sample.load()
            >>> with isosketch.Client() as client:
            ...     projection = client.create(input_dim=384, output_dim=192, seed=42)
            ...     certificate = client.certify_corpus(projection, [vectors[:600], vectors[600:]], eps=0.5)
            >>> certificate.n_vectors, certificate.verdict
            (1000, 'holds_on_sample')
        """
        keywords = dict(unlisted, eps=eps, distances=distances, n_points=n_points, delta=delta)
        keywords.update(all_pairs_limit=all_pairs_limit, sample_pairs=sample_pairs)
        options = CertifyRequest.parse(without_none(keywords))
        check_corpus_options(options)
        projection_id = yield from self._id_of(ref)
        with Committer() as committer:
            # The command and the Spark adapter build the trees themselves.
            if not isinstance(vectors, CommittedCorpus):
                vectors = yield from commit(self._session, projection_id, committer, vectors, sketches)
            return (yield from spot_check(self._session, projection_id, vectors, options, store))

    @operation
    def certificate(self, certificate_id: str) -> Steps[Certificate]:
        """Return a stored certificate, or raise ``NotFound`` if the service does not have it."""
        path = f"/v1/certificates/{segment(certificate_id)}"
        return (yield from self._session.call(_Certificate, "GET", path)).root

    @operation
    def certificates(self) -> Steps[list[StoredCertificate]]:
        """Return the main facts of every certificate that is stored for your team, newest first."""
        return [item for page in (yield from self._pages("/v1/certificates")) for item in page.certificates]

    @operation
    def report(self, certificate_id: str) -> Steps[str]:
        """Return a stored certificate as one self-contained HTML page, or raise ``NotFound``."""
        path = f"/v1/certificates/{segment(certificate_id)}/report"
        return (yield from self._session.send("GET", path, accept="text/html")).text

    @operation
    def public_keys(self) -> Steps[dict[str, Any]]:
        """Return the public keys that verify this service's certificates, as a JWK set."""
        response = yield from self._session.send("GET", "/.well-known/jwks.json", public=True)
        return read(JsonObject, response).root

    @operation
    def plan(
        self,
        /,
        sample: Any = None,
        *,
        n_points: float | None = None,
        set: InfiniteSet | Mapping[str, Any] | None = None,
        eps: float | None = None,
        output_dim: int | None = None,
        input_dim: int | None = None,
        delta: float | None = None,
        distances: Distances | None = None,
        family: FamilyName | None = None,
        metric: Metric | None = None,
        output_type: OutputType | None = None,
        stages: Sequence[FamilyName] | None = None,
        **unlisted: Unpack[_Unlisted],
    ) -> Steps[PlanResult]:
        """Find the smallest ``output_dim`` that a theorem proves for ``eps``, or the reverse.

        Give one of ``sample``, ``n_points`` and ``set``, and one of ``eps`` and ``output_dim``.

        Args:
            sample: Rows of shape (n, input_dim), to plan from their Gaussian width.
            n_points: Keep the distances between this many vectors.
            set: Keep the distances in an infinite set, such as ``{"kind": "subspace", "dim": 10}``.
            eps: The allowed distortion.
            output_dim: The width of the sketches, to find the ``eps`` that is proved for it.
            input_dim: The width of the vectors. Some families need it.
            delta: The allowed failure probability. The default is 0.01.
            distances: Whether ``eps`` bounds "squared" distances, which is the default, or "plain" ones.
            family: Plan for this family only.
            metric: The distance to keep. The default is "euclidean".
            output_type: How sketches are stored. For "bits", ``eps`` is the error of an angle, in radians.
            stages: Two families, to plan a chain of them.

        Returns:
            One plan for each family, and the textbook rules for comparison.

        Raises:
            InvalidOption: The arguments are out of range, or do not make one question.
            LimitExceeded: ``sample`` does not fit in one request.

        Example:
            >>> import isosketch
            >>> with isosketch.Client() as client:
            ...     result = client.plan(n_points=100_000, eps=0.2, input_dim=1536, family="orthogonal")
            >>> result.plans[0].reduces
            True
        """
        question = dict(unlisted, n_points=n_points, set=set, eps=eps, output_dim=output_dim, delta=delta)
        question.update(input_dim=input_dim, distances=distances, family=family, metric=metric, stages=stages)
        question.update(output_type=output_type)
        if sample is None:
            return (yield from self._session.call(PlanResult, "POST", "/v1/plan", question))
        batch = yield from batch_of(sample)
        response = yield from send_whole(self._session, "/v1/plan/width", question, batch, _SAMPLE_ADVICE)
        return read(PlanResult, response)

    @operation
    def calibrate(
        self,
        /,
        sample: Any,
        *,
        recall: float | None = None,
        eps: float | None = None,
        max_bytes: int | None = None,
        neighbors: int | None = None,
        family: FamilyName | None = None,
        seed: int | str | None = None,
        metric: Metric | None = None,
        output_type: OutputType | Literal["auto"] | None = None,
        bits_per_dim: float | None = None,
        int8_range: float | None = None,
        compare: str | Sequence[str] | None = None,
        **unlisted: Unpack[_Unlisted],
    ) -> Steps[Calibration]:
        """Find by measurement the smallest spec that meets ``recall`` or ``eps`` on your vectors.

        ``family``, ``seed``, ``metric``, ``bits_per_dim`` and ``int8_range`` are as in ``create``.

        Args:
            sample: Rows of shape (n, input_dim).
            recall: The share of each row's nearest neighbours to keep.
            eps: The largest distortion of a squared distance to allow. Give this or ``recall``.
            max_bytes: The most bytes that a sketch may take. By itself, it finds the best recall that fits.
            neighbors: How many nearest neighbours count for recall. The default is 10.
            output_type: One type, or "auto" to compare all of them by bytes. The default is "auto" with
                ``max_bytes``, and otherwise "float32".
            compare: Other families, or "pca", to measure on the same rows.

        Returns:
            The chosen spec and its figures on held-out rows. ``create`` accepts the result as its ``spec``.

        Raises:
            InvalidInput: An option is out of range, or the sample cannot be used.
            LimitExceeded: ``sample`` does not fit in one request.
        """
        if isinstance(compare, list | tuple):
            compare = ",".join(compare)
        query = dict(unlisted, recall=recall, eps=eps, neighbors=neighbors, compare=compare, family=family)
        query.update(seed=seed, metric=metric, output_type=output_type, int8_range=int8_range)
        query.update(max_bytes=max_bytes, bits_per_dim=bits_per_dim)
        batch = yield from batch_of(sample)
        response = yield from send_whole(self._session, "/v1/calibrate", query, batch, _SAMPLE_ADVICE)
        return read(Calibration, response)

    @operation
    def fit(
        self,
        /,
        method: Method,
        rows: Any,
        *,
        output_dim: int | None = None,
        centered: bool | None = None,
        mean: Any = None,
        with_mean: bool | None = None,
        given: Literal["sample", "covariance"] | None = None,
        shrinkage: float | None = None,
        metric: Literal["euclidean", "cosine"] | None = None,
        output_type: OutputType | None = None,
        int8_range: float | None = None,
        **unlisted: Unpack[_Unlisted],
    ) -> Steps[Projection]:
        """Store a matrix of your own, or one fitted to a sample, and return its projection.

        ``metric``, ``output_type`` and ``int8_range`` are as in ``create``.

        Args:
            method: "import" stores ``rows`` as the matrix. "pca" and "whiten" fit a matrix to them.
            rows: The matrix, of shape (output_dim, input_dim), or a sample of shape (n, input_dim).
            output_dim: How many directions to keep. "pca" needs it.
            centered: For "pca", False leaves the sample's mean in, so that the sketches keep angles.
            mean: A vector to subtract from every input. It is for "import" and for a given covariance.
            with_mean: The last of ``rows`` is that mean.
            given: For "whiten", whether ``rows`` is a sample, which is the default, or a covariance matrix.
            shrinkage: For "whiten", how far to move the covariance towards a multiple of the identity.

        Raises:
            InvalidInput: The options contradict each other, or the rows cannot be used.
            LimitExceeded: ``rows`` does not fit in one request.
        """
        batch = yield from batch_of(rows)
        if mean is not None:
            batch, with_mean = (yield from compute(partial(append_row, batch, mean))), True
        query = dict(unlisted, method=method, output_dim=output_dim, with_mean=with_mean, given=given)
        query.update(shrinkage=shrinkage, metric=metric, output_type=output_type, int8_range=int8_range)
        query.update(centered=centered)
        is_sample = method != "import" and given != "covariance"
        advice = _SAMPLE_ADVICE if is_sample else "The service's operator can raise that limit."
        return read(Projection, (yield from send_whole(self._session, "/v1/fits", query, batch, advice)))

    def _id_of(self, ref: Ref) -> Steps[str]:
        return known_id(ref) or (yield from self._session.projection(ref)).id

    def _pages(self, path: str) -> Steps[list[_Page]]:
        pages = [(yield from self._session.call(_Page, "GET", path))]
        while (cursor := pages[-1].next_cursor) is not None:
            pages.append(read(_Page, (yield from self._session.send("GET", path, {"cursor": cursor}))))
        return pages

    def _widen_empty(self, rows: NDArray[Any], ref: Ref, dimension: str) -> Steps[NDArray[Any]]:
        """An empty JSON list has no width, so take the width from the spec."""
        if len(rows):
            return rows
        return rows.reshape(0, (yield from self._session.projection(ref)).spec[dimension])


def _load_engine() -> Steps[object]:
    """Importing numba takes a moment, so it is a step that does not block an event loop."""
    return compute(partial(importlib.import_module, "isosketch.client.local"))


def _base64_center(center: Any) -> str | None:
    """JSON cannot hold an array or a NaN, so a centre is checked and encoded here."""
    try:
        return SpecFields(center=center).center
    except ValidationError as error:
        raise invalid(error.errors(), "field", kind=InvalidSpec) from None


def _name_path(name: str) -> str:
    return f"/v1/names/{segment(name)}"


def _as_list(name: str, items: Iterable[Any]) -> list[Any]:
    # list("search") would be six teams with one letter each.
    if isinstance(items, str | BaseModel):
        raise InvalidOption(f"{name} must be a list; found {quote(items)}")
    return list(items)
