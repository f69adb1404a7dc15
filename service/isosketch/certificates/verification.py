"""``isosketch.verify_certificate``. It loads the engine only to check vectors."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from isosketch.certificates.corrections import corrections
from isosketch.certificates.shards import chunks_of
from isosketch.certificates.signature import Document, read_certificate, verify_signature
from isosketch.errors import InvalidOption
from isosketch.models.certificate import Certificate


class Verification(NamedTuple):
    """A certificate that passed its checks, with notes on what it got wrong or what was not checked."""

    certificate: Certificate
    notes: list[str]


def verify_certificate(
    certificate: Document | os.PathLike[str],
    keys: Mapping[str, Any] | None,
    vectors: Any = None,
    *,
    parts: Mapping[str, Any] | None = None,
) -> Verification:
    """Check who signed a certificate. Given the vectors, also check its figures against them.

    A genuine certificate passes whatever its verdict is, so read ``certificate.verdict`` in the result.

    Args:
        certificate: A certificate, its JSON as a dict or as text, its JWS, or the ``Path`` of a saved one.
        keys: The JWK set that you trust, such as ``Client.public_keys()`` returns. With None, only the
            vectors are checked, which is all that an unsigned certificate allows.
        vectors: The certified rows: an array, a memory map, a sparse matrix, or a list or iterator of those.
        parts: For a projection with a stored matrix, the ``parts`` of its ``Projector``.

    Returns:
        The ``certificate``, and ``notes`` such as a correction of something that it states.

    Raises:
        VerificationFailed: The certificate was changed, its key is unknown or withdrawn, or the vectors give
            other figures.
        InvalidInput: ``keys`` holds no usable key, or there is nothing to check the certificate against.

    Example:
        >>> import isosketch
        >>> with isosketch.Client() as client:
        ...     projection = client.create(input_dim=3, output_dim=3, seed=1)
        ...     saved = client.certify(projection, [[1, 2, 3], [4, 5, 7]], eps=0.1).to_dict()
        ...     keys = client.public_keys()
        >>> isosketch.verify_certificate(saved, keys).certificate.verdict
        'holds'
    """
    if keys is None and vectors is None:
        raise InvalidOption("give the keys that you trust, or the vectors, or both")
    document = Path(certificate).read_bytes() if isinstance(certificate, os.PathLike) else certificate
    if not isinstance(document, bytes | str | Mapping | Certificate):
        raise InvalidOption(f"expected a certificate; found a {type(document).__name__}")
    checked = read_certificate(document) if keys is None else verify_signature(document, keys)
    notes = corrections(checked)
    if vectors is not None:
        from isosketch.certificates.recompute import verify_vectors

        notes += verify_vectors(checked, chunks_of(vectors), parts)
    return Verification(checked, notes)
