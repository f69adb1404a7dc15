"""The key that signs certificates. All replicas use the same one, and no public key is ever removed."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from isosketch.certificates.signature import SigningKey, generate_key, jwks, load_key
from isosketch.errors import Conflict, InvalidInput, InvalidOption
from isosketch.registry.records import SigningRing
from isosketch.registry.transactions import Database, Transaction


@dataclass(frozen=True)
class SigningKeys:
    """The private key that signs now, and the JSON Web Key Set of all public keys."""

    private: SigningKey = field(repr=False)
    jwks: dict[str, Any]


class SigningKeyStore:
    """The store of signing keys. With ``key_file``, the private key comes from that file, not from Redis."""

    def __init__(self, database: Database, key_file: Path | None) -> None:
        self._database = database
        self._key_file = key_file

    async def load(self) -> SigningKeys:
        """Return the key from the key file, or else the stored key, which is created on first use.

        The public key is stored before this returns, so every certificate can be verified.
        """
        from_file = _read_key_file(self._key_file) if self._key_file else None
        ring = await _ring(self._database)
        if _ready_to_sign(ring, from_file) != ring:

            async def decide(transaction: Transaction) -> SigningRing:
                return transaction.put(_ready_to_sign(await _ring(transaction), from_file))

            ring = await self._database.transact(decide)
        return _keys(ring, from_file)

    async def rotate(self) -> SigningKeys:
        """Replace the private key with a new one. The old public key stays."""
        if self._key_file:
            raise Conflict(f"the signing key comes from {self._key_file}; rotate it by replacing that file")

        async def decide(transaction: Transaction) -> SigningRing:
            return transaction.put(_with_new_key(await _ring(transaction)))

        return _keys(await self._database.transact(decide), None)


def _read_key_file(path: Path) -> SigningKey:
    try:
        return load_key(path.read_bytes())
    except OSError as error:
        raise InvalidOption(f"cannot read the signing key {path}: {error.strerror}") from error
    except InvalidInput as error:
        raise InvalidOption(f"{path}: {error}") from error


async def _ring(source: Database | Transaction) -> SigningRing:
    return await source.get(SigningRing, SigningRing().path) or SigningRing()


def _with_new_key(ring: SigningRing) -> SigningRing:
    pem = generate_key()
    return ring.replace(private=pem).with_public(load_key(pem).public_jwk)


def _ready_to_sign(ring: SigningRing, from_file: SigningKey | None) -> SigningRing:
    """Add what the ring lacks: the public half of the key file, or else a private key."""
    if from_file:
        return ring.with_public(from_file.public_jwk)
    return ring if ring.private else _with_new_key(ring)


def _keys(ring: SigningRing, from_file: SigningKey | None) -> SigningKeys:
    return SigningKeys(from_file or load_key(ring.private or ""), jwks(ring.public))
