"""A spot check: draw rows from a committed corpus, certify it from those rows, and repeat that to verify."""

import hmac
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError
from scipy.sparse import csr_array, vstack

from isosketch.analysis.measuring.distances import compare
from isosketch.analysis.measuring.measurement import Pairs, measure, sample_bound, with_defaults
from isosketch.analysis.measuring.rows import Indices, MemoryRows, densify, draw_pairs, draw_rows
from isosketch.batch import Batch, as_batch
from isosketch.certificates import signature
from isosketch.certificates.commitment import leaf_hashes, positions_in, shard_of
from isosketch.certificates.merkle import HASH_NBYTES, Tree
from isosketch.certificates.statements import assemble
from isosketch.errors import Conflict, VerificationFailed
from isosketch.models.base import invalid
from isosketch.models.certificate import Certificate
from isosketch.models.certificate_2 import Certificate2, Draws, Shard, SpotCheck
from isosketch.models.corpus import Commitment, SignedCommitment
from isosketch.sketch.projector import Projector
from isosketch.sketch.spec import Spec

_NO_NEIGHBORS = (
    "a spot check says little about near neighbours, because a uniform sample almost never holds two rows "
    "that are close. Recall was not measured"
)
_ASSUMPTIONS = [
    "The corpus is the one that the shards' roots commit to. The service saw only the drawn rows, so it "
    "cannot tell whether rows were left out of that corpus or repeated in it. Verifying against the corpus "
    "shows that.",
    "The caller could not predict the draws. Other shards or other options give other draws, so a caller "
    "who tries T commitments and keeps the best multiplies delta by up to T.",
    "Each of the two bounds holds with the stated confidence by itself. The bound on pairs also counts "
    "unresolved pairs, and pairs with a wrong sketch, as outside the limit.",
]


def sign_commitment(spec: Spec, commitment: Commitment, key: signature.SigningKey) -> str:
    """The signature that seeds the draws. One commitment always gets the same one from a key."""
    fields = commitment.model_dump(mode="json", include={"shards", "input_form", "sample_rows"})
    options = with_defaults(spec, commitment.options).to_dict()
    statement = signature.commitment_statement(fields | {"projection_id": spec.id, "options": options})
    return signature.sign_token(signature.COMMITMENT_TYPE, statement, key)


def check_signed(spec: Spec, commitment: SignedCommitment, key: signature.SigningKey) -> None:
    """Raise ``Conflict`` unless ``jws`` is the challenge that ``key`` gives for this commitment.

    Only the current key counts. So the key that signs a certificate has also seeded its draws.
    """
    expected = sign_commitment(spec, commitment, key)
    if not hmac.compare_digest(expected.encode(), commitment.jws.encode(errors="replace")):
        raise Conflict(
            "jws is not this service's signature on this commitment. It is from another challenge, or the "
            "signing key has changed since; ask for a new challenge"
        )


def draw(jws: str, commitment: Commitment) -> Indices:
    """The row numbers in the order in which they are drawn, with replacement."""
    return draw_rows(f"{signature.token_seed(jws)} rows", commitment.n_vectors, commitment.sample_rows)


def wanted_rows(jws: str, commitment: Commitment) -> list[int]:
    """The rows of the answer: each drawn row once, in rising order."""
    return sorted(set(draw(jws, commitment).tolist()))


def certify_sample(
    projector: Projector, commitment: SignedCommitment, batch: Batch, sketches: NDArray[Any]
) -> Certificate:
    """The unsigned certificate of a corpus, from its ``wanted_rows``. Their proofs must have been checked."""
    spec, seed = projector.spec, signature.token_seed(commitment.jws)
    options, ordered = with_defaults(spec, commitment.options), spec.codec.needs_float_queries
    numbers, positions = np.unique(draw(commitment.jws, commitment), return_inverse=True)
    comparison = compare(projector, MemoryRows(batch), MemoryRows(sketches))
    independent, pairs = _pair_off(positions, ordered), None
    assert options.all_pairs_limit is not None
    assert options.sample_pairs is not None
    if len(numbers) > options.all_pairs_limit:
        more = draw_pairs(f"{seed} pairs", len(numbers), options.sample_pairs, ordered=ordered)
        pairs = np.r_[independent[0], more[0]], np.r_[independent[1], more[1]]
    measured = measure(spec, comparison, options, seed, pairs, search=False)

    # Pairs that share a row are dependent, so only the independent ones can bound the share of all pairs.
    counts = measure(spec, comparison, options, seed, independent, always_set_aside=True, search=False)
    trials, failures, sample = counts.pairs + counts.unresolved_pairs, None, None
    if counts.violations is not None:
        failures = counts.violations + counts.unresolved_pairs
        sample = sample_bound(failures, trials, options.delta)
    wrong = sample_bound(0, commitment.sample_rows, options.delta)
    corpus = SpotCheck(
        shards=commitment.shards,
        sample_rows=commitment.sample_rows,
        checked_rows=len(numbers),
        independent_pairs=trials,
        independent_failures=failures,
        confidence=wrong.confidence,
        max_wrong_sketch_fraction=wrong.max_violating_fraction,
        assumptions=_ASSUMPTIONS,
    )
    return assemble(
        projector,
        measured.renumbered(numbers).model_copy(update={"method": "sampled", "sample": sample}),
        options,
        n_vectors=commitment.n_vectors,
        draws=Draws(seeded_by="signature", jws=commitment.jws),
        warnings=[_NO_NEIGHBORS],
        corpus=corpus,
        input_form=commitment.input_form,
        input_sha256=None,
        output_sha256=None,
    )


def _pair_off(draws: Indices, ordered: bool) -> Pairs:
    """Pair the first draw with the second, the third with the fourth, and so on. Drop a row with itself."""
    pairs = draws[: len(draws) // 2 * 2].reshape(-1, 2)
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    first, second = (pairs if ordered else np.sort(pairs)).T
    return first.copy(), second.copy()


def recompute(projector: Projector, certificate: Certificate2, batches: Iterable[Batch]) -> Certificate:
    """Rebuild every root from the whole corpus, and certify the drawn rows again.

    Raises:
        VerificationFailed: The rows or their sketches are not the committed ones.
    """
    commitment = _commitment_of(certificate)
    rows, shards, form = wanted_rows(commitment.jws, commitment), commitment.shards, commitment.input_form
    index, tree, n_rows = 0, Tree(), 0
    picked: list[Any] = []
    sketches: list[NDArray[Any]] = []
    for batch in batches:
        projected = projector.project(batch)
        if len(drawn := positions_in(batch, n_rows, rows)):
            picked.append(csr_array(batch[drawn]) if form == "sparse" else densify(batch[drawn]))
            sketches.append(projected[drawn])
        n_rows += batch.shape[0]
        hashes, _ = leaf_hashes(batch, projected, form)
        # The corpus may be split into other files than when it was certified.
        while hashes and index < len(shards):
            missing = HASH_NBYTES * (shards[index].n_vectors - tree.size)
            tree.extend(hashes[:missing])
            hashes = hashes[missing:]
            if tree.size == shards[index].n_vectors:
                if shard_of(tree) != shards[index]:
                    raise _other_rows(shards, index)
                index, tree = index + 1, Tree()
    if n_rows != commitment.n_vectors:
        raise VerificationFailed(
            f"the certificate covers {commitment.n_vectors} vectors, but these are {n_rows}"
        )
    sample = as_batch(np.concatenate(picked) if form == "dense" else vstack(picked))
    return certify_sample(projector, commitment, sample, np.concatenate(sketches))


def _commitment_of(certificate: Certificate2) -> SignedCommitment:
    assert certificate.corpus is not None
    fields = certificate.corpus.model_dump(include={"shards", "sample_rows"})
    fields |= {"input_form": certificate.input_form, "options": certificate.options.to_dict()}
    try:
        return SignedCommitment.model_validate(
            fields | {"jws": certificate.draws and certificate.draws.jws}, extra="ignore"
        )
    except ValidationError as error:
        raise VerificationFailed(f"the spot check is not valid: {invalid(error.errors(), 'field')}") from None


def _other_rows(shards: list[Shard], index: int) -> VerificationFailed:
    first = sum(shard.n_vectors for shard in shards[:index])
    last = first + shards[index].n_vectors - 1
    return VerificationFailed(
        f"the root of shard {index} differs. Its rows, {first:,} to {last:,}, are other vectors, are in "
        "another order, or were committed with a wrong sketch",
        shard=index,
        first_row=first,
    )
