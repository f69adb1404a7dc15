"""Sign a certificate, read a saved one, and check its signature.

A signature is a compact JWS made with Ed25519, which any JOSE library can check. This module keeps no state,
opens no file and fetches nothing.
"""

import base64
import hashlib
import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import rfc8785
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from joserfc import jws
from joserfc.errors import JoseError
from joserfc.jwa import JWSAlgModel
from joserfc.jwk import OKPKey
from pydantic import ValidationError

from isosketch.errors import InvalidInput, VerificationFailed, quote, unique_members
from isosketch.models.base import invalid
from isosketch.models.certificate import Certificate
from isosketch.models.certificate_2 import Certificate2

ALGORITHM = "EdDSA"
MEDIA_TYPE = "isosketch-certificate+json"
DRAWS_TYPE = "isosketch-draws+json"
COMMITMENT_TYPE = "isosketch-commitment+json"
_COMMITTED_FIELDS = ("projection_id", "input_form", "options", "shards", "sample_rows")

Document = bytes | str | Mapping[str, Any] | Certificate

FORMATS: dict[int, type[Certificate]] = {1: Certificate, 2: Certificate2}
"""The model of each certificate format that this release reads."""


class _EdDSAOnly(jws.JWSRegistry):
    """Accepts only "EdDSA". Most JOSE libraries know only that name, but joserfc would warn at each use."""

    # A certificate lists up to 100,000 shards of a corpus. joserfc's own limit is 128,000 bytes.
    max_payload_length = 2**25

    def get_alg(self, name: str) -> JWSAlgModel:
        if name != ALGORITHM:
            raise VerificationFailed(f"the signature's algorithm must be {ALGORITHM}, not {name!r:.40}")
        return self.algorithms[name]


_REGISTRY = _EdDSAOnly()


class SigningKey:
    """A private key. Its ``kid`` is its RFC 7638 thumbprint, so every replica gives it the same name."""

    def __init__(self, key: Ed25519PrivateKey) -> None:
        self._key = OKPKey.import_key(_to_pem(key))
        self.kid: str = self._key.thumbprint()

    @property
    def public_jwk(self) -> dict[str, str]:
        public = str(self._key.as_dict(private=False)["x"])
        return {"kty": "OKP", "crv": "Ed25519", "x": public, "kid": self.kid, "alg": ALGORITHM, "use": "sig"}


def generate_key() -> str:
    """A new private key, as unencrypted PKCS#8 PEM."""
    return _to_pem(Ed25519PrivateKey.generate()).decode()


def load_key(pem: str | bytes) -> SigningKey:
    """Read a private key in the PEM form that ``openssl genpkey -algorithm ed25519`` writes."""
    try:
        key = serialization.load_pem_private_key(pem.encode() if isinstance(pem, str) else pem, password=None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, Ed25519PrivateKey):
        raise InvalidInput(
            "a signing key must be an unencrypted Ed25519 private key in PEM; "
            "make one with: openssl genpkey -algorithm ed25519"
        )
    return SigningKey(key)


def _to_pem(key: Ed25519PrivateKey) -> bytes:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def jwks(public_jwks: Iterable[Mapping[str, str]]) -> dict[str, list[dict[str, str]]]:
    """The JWK set to publish. A key that is given twice is listed once."""
    return {"keys": list({key["kid"]: dict(key) for key in public_jwks}.values())}


def sign(certificate: Certificate, key: SigningKey) -> Certificate:
    """Return a copy of the certificate with its ``jws`` filled in."""
    return certificate.model_copy(update={"jws": sign_token(MEDIA_TYPE, certificate.payload(), key)})


def sign_token(typ: str, payload: bytes, key: SigningKey) -> str:
    """A compact JWS. ``typ`` names the kind of statement, so that one kind cannot pass for another."""
    header = {"alg": ALGORITHM, "kid": key.kid, "typ": typ}
    return jws.serialize_compact(header, payload, key._key, registry=_REGISTRY)


def check_token(token: str, typ: str, trusted: Mapping[str, Any]) -> bytes:
    """Check that a trusted key signed a compact JWS of this ``typ``, and return its payload."""
    signature = _extract(token)
    kid = signature.protected.get("kid")
    _check_not_withdrawn(kid, trusted)
    keys = _public_keys(trusted)
    if not isinstance(kid, str) or kid not in keys:
        raise VerificationFailed(f"the signing key {kid!r:.60} is not among the trusted keys")
    try:
        valid = jws.validate_compact(signature, keys[kid], registry=_REGISTRY)
    except (JoseError, ValueError, TypeError):
        valid = False
    if not valid:
        raise VerificationFailed("the signature does not match its payload")
    if (found := signature.protected.get("typ")) != typ:
        raise VerificationFailed(f"the signature is of the type {found!r:.60}; expected {typ}")
    return signature.payload


def token_seed(token: str) -> str:
    """The signature of a compact JWS in hexadecimal, to seed random draws.

    Ed25519 gives one statement one signature, and nobody can compute it without the private key.
    """
    try:
        return base64.urlsafe_b64decode(token.rpartition(".")[2] + "==").hex()
    except ValueError:
        raise VerificationFailed("the signature is not a compact JWS") from None


def draws_statement(projection_id: str, input_sha256: str) -> bytes:
    """What a service signs to seed a batch's draws. It holds no option, so a batch has only one seed."""
    return rfc8785.dumps({"projection_id": projection_id, "input_sha256": input_sha256})


def commitment_statement(fields: Mapping[str, Any]) -> bytes:
    """What a service signs to seed the draws from a corpus. A digest stands for the many shards."""
    commitment = rfc8785.dumps({name: fields[name] for name in _COMMITTED_FIELDS})
    return rfc8785.dumps({"commitment_sha256": hashlib.sha256(commitment).hexdigest()})


def read_certificate(document: Document) -> Certificate:
    """Read a certificate, and check that it agrees with its own ``id`` and with the payload of its ``jws``.

    This detects damage, but not forgery. Only :func:`verify_signature` tells who issued a certificate.

    Args:
        document: A certificate or a response that holds one, parsed or as JSON text. A bare JWS also works.

    Returns:
        The certificate.

    Raises:
        VerificationFailed: The document is not a certificate in a known format, or it was changed.
    """
    fields = document.to_dict() if isinstance(document, Certificate) else _fields(document)
    number = fields.get("format")
    if not isinstance(number, int | float) or number not in FORMATS:
        known = " or ".join(map(str, FORMATS))
        raise VerificationFailed(f"this release reads certificate format {known}, not {number!r:.40}")
    try:
        certificate = FORMATS[int(number)].model_validate(fields)
        content_id = certificate.content_id()
    except ValidationError as error:
        raise VerificationFailed(f"this is not a certificate: {invalid(error.errors(), 'field')}") from None
    except (ValueError, RecursionError):
        raise VerificationFailed("this is not a certificate: it has no canonical JSON form") from None
    # Validation fills in missing fields and reads "3" as 3. Either would hide a change.
    require_same({"jws": None, **fields}, certificate.to_dict(), "a well-formed one has")
    if certificate.jws is not None:
        signed_copy = _parse(_extract(certificate.jws).payload)
        require_same(json.loads(certificate.payload()), signed_copy, "the signed copy says")
    if content_id != certificate.id:
        raise VerificationFailed("the certificate was changed: its content does not match its id")
    return certificate


def verify_signature(document: Document, trusted: Mapping[str, Any]) -> Certificate:
    """Read a certificate, and check that a trusted key signed every field of it.

    Args:
        document: Anything that :func:`read_certificate` reads.
        trusted: One public JWK, or a JWK set such as a service publishes at ``/.well-known/jwks.json``.

    Returns:
        The certificate.

    Raises:
        VerificationFailed: The certificate is unsigned, was changed, or its key is unknown or withdrawn.
        InvalidInput: ``trusted`` holds no usable Ed25519 key.
    """
    certificate = read_certificate(document)
    if certificate.jws is None:
        raise VerificationFailed("the certificate is not signed")
    if check_token(certificate.jws, MEDIA_TYPE, trusted) != certificate.payload():
        raise VerificationFailed("the certificate differs from the one that was signed")
    if isinstance(certificate, Certificate2) and certificate.draws and certificate.draws.jws:
        if certificate.corpus:
            fields = certificate.to_dict()
            typ, statement = COMMITMENT_TYPE, commitment_statement(fields | fields["corpus"])
        else:
            typ, statement = (
                DRAWS_TYPE,
                draws_statement(certificate.projection_id, certificate.input_sha256 or ""),
            )
        if check_token(certificate.draws.jws, typ, trusted) != statement:
            raise VerificationFailed("the signature that seeded the draws is for another batch")
    return certificate


def _extract(token: str) -> jws.CompactSignature:
    """Split a JWS into its header, payload and signature. The signature is not checked."""
    try:
        return jws.extract_compact(token.encode(), registry=_REGISTRY)
    except (JoseError, ValueError, TypeError, RecursionError):
        raise VerificationFailed("the signature is not a compact JWS") from None


def _check_not_withdrawn(kid: object, trusted: object) -> None:
    entries = trusted.get("withdrawn") if isinstance(trusted, Mapping) else None
    for entry in entries if isinstance(entries, list) else []:
        if isinstance(entry, Mapping) and entry.get("kid") == kid:
            raise VerificationFailed(
                f"the signing key {quote(kid)} was withdrawn at {quote(entry.get('withdrawn_at'))}. Others "
                "may have had that key, so the signature proves nothing, whatever its date",
                withdrawn=True,
            )


def _public_keys(trusted: object) -> dict[str, OKPKey]:
    """The Ed25519 keys of a JWK set, by thumbprint. The ``kid`` that an entry states is ignored."""
    entries = trusted.get("keys", [trusted]) if isinstance(trusted, Mapping) else None
    keys = {}
    for entry in entries if isinstance(entries, list) else []:
        if isinstance(entry, Mapping) and entry.get("crv") == "Ed25519":
            try:
                key = OKPKey.import_key({"kty": "OKP", "crv": "Ed25519", "x": entry["x"]})
            except (JoseError, ValueError, TypeError, KeyError):
                raise InvalidInput('a trusted Ed25519 key has a missing or damaged "x"') from None
            keys[key.thumbprint()] = key
    if not keys:
        raise InvalidInput("the trusted keys must be a JWK set with an Ed25519 key (/.well-known/jwks.json)")
    return keys


def _fields(document: bytes | str | Mapping[str, Any]) -> Mapping[str, Any]:
    """The fields of the certificate in a document, not yet validated."""
    if isinstance(document, bytes):
        document = document.decode(json.detect_encoding(document), errors="replace")
    if isinstance(document, str):
        text = document.lstrip("\ufeff").strip()
        if text.startswith("ey"):  # A JWS starts with the base64 of '{"'.
            return {**_parse(_extract(text).payload), "jws": text}
        document = _parse(text)
    inner = document.get("certificate")
    return inner if isinstance(inner, Mapping) else document


def _parse(text: bytes | str) -> dict[str, Any]:
    try:
        fields = json.loads(text, object_pairs_hook=unique_members)
    except (ValueError, RecursionError) as error:
        raise VerificationFailed(f"this is not a certificate: its JSON cannot be read: {error}") from None
    if not isinstance(fields, dict):
        raise VerificationFailed("this is not a certificate: it is not a JSON object")
    return fields


def require_same(
    stated: Any, other: Any, other_says: str, is_close: Callable[[str, float, float], bool] | None = None
) -> None:
    """Raise VerificationFailed at the first field where a certificate's JSON differs from ``other``.

    ``other_says`` introduces the other value in the message. Two unequal floats are accepted if
    ``is_close(field, stated_value, other_value)`` is true.
    """
    for field, left, right in _leaves(stated, other, ""):
        if is_close and isinstance(left, float) and isinstance(right, float):
            same = is_close(field, left, right)
        else:
            same = left == right and isinstance(left, bool) == isinstance(right, bool)
        if not same:
            values = f"the certificate says {left!r:.80}, but {other_says} {right!r:.80}"
            raise VerificationFailed(f"{field:.80} differs: {values}", field=field)


def _leaves(one: Any, other: Any, field: str) -> Iterator[tuple[str, Any, Any]]:
    """Walk two JSON values together, and yield the path of each leaf with its value in both."""
    if isinstance(one, Mapping) and isinstance(other, Mapping):
        for key in {**one, **other}:
            inner = f"{field}.{key}".removeprefix(".")
            yield from _leaves(one.get(key, "<missing>"), other.get(key, "<missing>"), inner)
    elif isinstance(one, list) and isinstance(other, list) and len(one) == len(other):
        for index, (left, right) in enumerate(zip(one, other, strict=True)):
            yield from _leaves(left, right, f"{field}[{index}]")
    else:
        yield field, one, other
