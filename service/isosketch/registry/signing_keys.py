"""The key that signs certificates: the same on every replica. Every public key is kept for good."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from isosketch.certificates.signature import SigningKey, generate_key, jwks, load_key
from isosketch.errors import Conflict, InvalidInput, InvalidOption
from isosketch.registry.records import SigningRing
from isosketch.registry.transactions import Table, Transaction


@dataclass(frozen=True)
class SigningKeys:
    private: SigningKey = field(repr=False)
    jwks: dict[str, Any]


class SigningKeyStore:
    def __init__(self, table: Table, key_file: Path | None) -> None:
        self._table = table
        self._key_file = key_file

    async def load(self) -> SigningKeys:
        """The mounted key if there is one, else the stored key, which is made on first use.

        A key is published before it can sign, so no certificate ever lacks its public key.
        """
        mounted = _read_key_file(self._key_file) if self._key_file else None
        ring = await _ring(self._table)
        if _completed(ring, mounted) != ring:

            async def decide(transaction: Transaction) -> SigningRing:
                return transaction.put(_completed(await _ring(transaction), mounted))

            ring = await self._table.transact(decide)
        return _keys(ring, mounted)

    async def rotate(self) -> SigningKeys:
        """Sign with a new key from now on, and forget the old private key."""
        if self._key_file:
            raise Conflict(f"the signing key comes from {self._key_file}; rotate it by replacing that file")

        async def decide(transaction: Transaction) -> SigningRing:
            return transaction.put(_with_new_key(await _ring(transaction)))

        return _keys(await self._table.transact(decide), None)


def _read_key_file(path: Path) -> SigningKey:
    try:
        return load_key(path.read_bytes())
    except OSError as error:
        raise InvalidOption(f"cannot read the signing key {path}: {error.strerror}") from error
    except InvalidInput as error:
        raise InvalidOption(f"{path}: {error}") from error


async def _ring(source: Table | Transaction) -> SigningRing:
    return await source.get(SigningRing, SigningRing().address) or SigningRing()


def _with_new_key(ring: SigningRing) -> SigningRing:
    pem = generate_key()
    return ring.replace(private=pem).publishing(load_key(pem).public_jwk)


def _completed(ring: SigningRing, mounted: SigningKey | None) -> SigningRing:
    if mounted:
        return ring.publishing(mounted.public_jwk)
    return ring if ring.private else _with_new_key(ring)


def _keys(ring: SigningRing, mounted: SigningKey | None) -> SigningKeys:
    return SigningKeys(mounted or load_key(ring.private or ""), jwks(ring.public))
