"""Ed25519 signatures on certificates, as compact JWS that any JOSE library reads. No state and no files."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from joserfc import jws
from joserfc.errors import JoseError
from joserfc.jwa import JWSAlgModel
from joserfc.jwk import OKPKey
from pydantic import ValidationError

from isosketch.errors import InvalidInput, VerificationFailed, unique_members
from isosketch.models.base import invalid
from isosketch.models.certificate import Certificate

ALGORITHM = "EdDSA"
MEDIA_TYPE = "isosketch-certificate+json"

Document = bytes | str | Mapping[str, Any] | Certificate

# Figures that are differences of ratios or cosines, whose error is a share of those and not of themselves.
_ABSOLUTE = ("std_ratio", "max_distortion", "mean", "rms", "max_abs", "standard_error")


class _EdDSAOnly(jws.JWSRegistry):
    """joserfc warns on each use of the name "EdDSA", which is the one that deployed JOSE libraries know."""

    def get_alg(self, name: str) -> JWSAlgModel:
        if name != ALGORITHM:
            raise VerificationFailed(f"the signature's algorithm must be {ALGORITHM}, not {name!r:.40}")
        return self.algorithms[name]


_REGISTRY = _EdDSAOnly()


class SigningKey:
    """A private key. Its ``kid`` is its RFC 7638 thumbprint, so every replica names it alike."""

    def __init__(self, pem: bytes) -> None:
        self._key = OKPKey.import_key(pem)
        self.kid: str = self._key.thumbprint()

    @property
    def public_jwk(self) -> dict[str, str]:
        public = str(self._key.as_dict(private=False)["x"])
        return {"kty": "OKP", "crv": "Ed25519", "x": public, "kid": self.kid, "alg": ALGORITHM, "use": "sig"}


def generate_key() -> str:
    """A new private key, as unencrypted PKCS#8 PEM."""
    return _to_pem(Ed25519PrivateKey.generate()).decode()


def load_key(pem: str | bytes) -> SigningKey:
    """Read a private key such as ``openssl genpkey -algorithm ed25519`` writes."""
    try:
        key = serialization.load_pem_private_key(pem.encode() if isinstance(pem, str) else pem, password=None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, Ed25519PrivateKey):
        raise InvalidInput(
            "a signing key must be an unencrypted Ed25519 private key in PEM; "
            "make one with: openssl genpkey -algorithm ed25519"
        )
    return SigningKey(_to_pem(key))


def jwks(public_jwks: Iterable[Mapping[str, str]]) -> dict[str, list[dict[str, str]]]:
    """The key set to publish: the current key and every earlier one, each once."""
    return {"keys": list({key["kid"]: dict(key) for key in public_jwks}.values())}


def sign(certificate: Certificate, key: SigningKey) -> Certificate:
    """The same certificate with ``jws`` filled in."""
    header = {"alg": ALGORITHM, "kid": key.kid, "typ": MEDIA_TYPE}
    token = jws.serialize_compact(header, certificate.payload(), key._key, registry=_REGISTRY)
    return certificate.model_copy(update={"jws": token})


def unverified_payload(token: str) -> bytes:
    """What a JWS claims, with no check of who wrote it."""
    return _extract(token).payload


def signed_payload(token: str, trusted: Mapping[str, Any]) -> bytes:
    """The payload of a JWS made by a key of ``trusted``, a JWK set or one JWK. Nothing is fetched."""
    signature = _extract(token)
    keys = _public_keys(trusted)
    kid = signature.protected.get("kid")
    if not isinstance(kid, str) or kid not in keys:
        raise VerificationFailed(f"it was signed by key {kid!r:.60}, which is not among the trusted keys")
    try:
        valid = jws.validate_compact(signature, keys[kid], registry=_REGISTRY)
    except (JoseError, ValueError, TypeError):
        valid = False
    if not valid:
        raise VerificationFailed("the signature does not match its payload")
    return signature.payload


def _extract(token: str) -> jws.CompactSignature:
    try:
        return jws.extract_compact(token.encode(), registry=_REGISTRY)
    except (JoseError, ValueError, TypeError, RecursionError):
        raise VerificationFailed("the signature is not a compact JWS") from None


def _public_keys(trusted: object) -> dict[str, OKPKey]:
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
        raise InvalidInput(
            "the trusted keys must be a JWK set with an Ed25519 key, as at /.well-known/jwks.json"
        )
    return keys


def _to_pem(key: Ed25519PrivateKey) -> bytes:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def read_certificate(document: Document) -> Certificate:
    """Read a certificate, an answer that holds one, or its bare JWS, and check it against its own ids.

    This catches damage, not forgery: only :func:`verify_signature` says who wrote it.
    """
    fields = document.to_dict() if isinstance(document, Certificate) else _fields(document)
    if fields.get("format") != 1:
        raise VerificationFailed(f"this release reads certificate format 1, not {fields.get('format')!r:.40}")
    try:
        certificate = Certificate.model_validate(fields)
        content_id = certificate.content_id()
    except ValidationError as error:
        raise VerificationFailed(f"this is not a certificate: {invalid(error.errors(), 'field')}") from None
    except (ValueError, RecursionError):
        raise VerificationFailed("this is not a certificate: it has no canonical JSON form") from None
    # Validation would fill in a field that was cut out, and read "3" as 3.
    require_same({"jws": None, **fields}, certificate.to_dict(), "it has", "a certificate has", tolerance=0)
    if certificate.jws is not None:
        claimed = _parse(unverified_payload(certificate.jws))
        require_same(
            json.loads(certificate.payload()), claimed, "it says", "the signed copy says", tolerance=0
        )
    if content_id != certificate.id:
        raise VerificationFailed("the certificate was changed: its content does not match its id")
    return certificate


def verify_signature(document: Document, trusted: Mapping[str, Any]) -> Certificate:
    """Read a certificate and check that a key of the JWK set ``trusted`` signed every field of it."""
    certificate = read_certificate(document)
    if certificate.jws is None:
        raise VerificationFailed("the certificate is not signed")
    if signed_payload(certificate.jws, trusted) != certificate.payload():
        raise VerificationFailed("the certificate is not what was signed")
    return certificate


def _fields(document: bytes | str | Mapping[str, Any]) -> Mapping[str, Any]:
    fields: Any = document
    if isinstance(document, bytes | str):
        text = document
        if isinstance(text, bytes):
            text = text.decode(json.detect_encoding(text), errors="replace")
        text = text.lstrip("\ufeff").strip()
        if text.startswith("ey"):
            return {**_parse(unverified_payload(text)), "jws": text}
        fields = _parse(text)
    inner = fields.get("certificate")
    return inner if isinstance(inner, Mapping) else fields


def _parse(text: bytes | str) -> dict[str, Any]:
    try:
        fields = json.loads(text, object_pairs_hook=unique_members)
    except (ValueError, RecursionError) as error:
        raise VerificationFailed(f"this is not a certificate's JSON: {error}") from None
    if not isinstance(fields, dict):
        raise VerificationFailed("this is not a certificate: it is not a JSON object")
    return fields


def require_same(one: Any, other: Any, one_says: str, other_says: str, tolerance: float) -> None:
    for place, left, right in _differences(one, other, "", tolerance):
        raise VerificationFailed(
            f"{place:.80} differs: {one_says} {left!r:.80}, but {other_says} {right!r:.80}", field=place
        )


def _differences(one: Any, other: Any, place: str, tolerance: float) -> Iterator[tuple[str, Any, Any]]:
    if isinstance(one, Mapping) and isinstance(other, Mapping):
        for key in {**one, **other}:
            inner = f"{place}.{key}".removeprefix(".")
            yield from _differences(one.get(key, "<missing>"), other.get(key, "<missing>"), inner, tolerance)
    elif isinstance(one, list) and isinstance(other, list) and len(one) == len(other):
        for index, (left, right) in enumerate(zip(one, other, strict=True)):
            yield from _differences(left, right, f"{place}[{index}]", tolerance)
    elif isinstance(one, float) and isinstance(other, float):
        slack = tolerance if place.endswith(_ABSOLUTE) else 0
        if tolerance and ".counts[" in place and other > 1e5:
            slack = 1
        if not math.isclose(one, other, rel_tol=tolerance, abs_tol=slack):
            yield place, one, other
    elif one != other or isinstance(one, bool) != isinstance(other, bool):
        yield place, one, other
