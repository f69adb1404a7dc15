"""The key that signs certificates, which all replicas share, and the public keys that verify them."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from isosketch.certificates.signature import SigningKey, generate_key, jwks, load_key
from isosketch.errors import Conflict, InvalidInput, InvalidOption, NotFound, quote
from isosketch.registry.records import SigningRing, WithdrawnKeys, now
from isosketch.registry.transactions import Database, Transaction


@dataclass(frozen=True)
class SigningKeys:
    """The private key that signs now, and the JSON Web Key Set to publish."""

    private: SigningKey = field(repr=False)
    jwks: dict[str, Any]

    @property
    def can_sign(self) -> bool:
        """False if the key file holds a withdrawn key. A withdrawn key in Redis is replaced at once."""
        return any(key["kid"] == self.private.kid for key in self.jwks["keys"])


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
        ring, withdrawn = await _read(Transaction(self._database))
        if _ready_to_sign(ring, withdrawn, from_file) != ring:

            async def decide(transaction: Transaction) -> tuple[SigningRing, WithdrawnKeys]:
                ring, withdrawn = await _read(transaction)
                return transaction.put(_ready_to_sign(ring, withdrawn, from_file)), withdrawn

            ring, withdrawn = await self._database.transact(decide)
        return _keys(ring, withdrawn, from_file)

    async def rotate(self) -> SigningKeys:
        """Replace the private key with a new one. The old public key stays."""
        if self._key_file:
            raise Conflict(f"the signing key comes from {self._key_file}; rotate it by replacing that file")

        async def decide(transaction: Transaction) -> SigningKeys:
            ring, withdrawn = await _read(transaction)
            return _keys(transaction.put(_with_new_key(ring)), withdrawn, None)

        return await self._database.transact(decide)

    async def withdraw(self, kid: str) -> None:
        """Publish for good that a key is not to be trusted. It signs nothing more."""

        async def decide(transaction: Transaction) -> None:
            ring, withdrawn = await _read(transaction)
            known = [key["kid"] for key in ring.public]
            if kid not in known and kid not in withdrawn.withdrawn_at:
                listed = ", ".join(known) or "none"
                raise NotFound(f"there is no signing key {quote(kid)}; the keys are: {listed}")
            withdrawn = transaction.put(withdrawn.replace(withdrawn_at={kid: now()} | withdrawn.withdrawn_at))
            transaction.put(_without(ring, withdrawn))

        await self._database.transact(decide)


def _read_key_file(path: Path) -> SigningKey:
    try:
        return load_key(path.read_bytes())
    except OSError as error:
        raise InvalidOption(f"cannot read the signing key {path}: {error.strerror}") from error
    except InvalidInput as error:
        raise InvalidOption(f"{path}: {error}") from error


async def _read(transaction: Transaction) -> tuple[SigningRing, WithdrawnKeys]:
    ring, withdrawn = SigningRing(), WithdrawnKeys()
    await transaction.prefetch([ring.path, withdrawn.path])
    return (
        await transaction.get(SigningRing, ring.path) or ring,
        await transaction.get(WithdrawnKeys, withdrawn.path) or withdrawn,
    )


def _with_new_key(ring: SigningRing) -> SigningRing:
    pem = generate_key()
    return ring.replace(private=pem).with_public(load_key(pem).public_jwk)


def _without(ring: SigningRing, withdrawn: WithdrawnKeys) -> SigningRing:
    """Remove the withdrawn keys. The import of an old backup may have brought them back."""
    kids = withdrawn.withdrawn_at
    if kids and ring.private and load_key(ring.private).kid in kids:
        ring = ring.replace(private=None)
    return ring.replace(public=tuple(key for key in ring.public if key["kid"] not in kids))


def _ready_to_sign(ring: SigningRing, withdrawn: WithdrawnKeys, from_file: SigningKey | None) -> SigningRing:
    """Add what the ring lacks: the public half of the key file, or else a private key."""
    ring = _without(ring.with_public(from_file.public_jwk) if from_file else ring, withdrawn)
    return ring if from_file or ring.private else _with_new_key(ring)


def _keys(ring: SigningRing, withdrawn: WithdrawnKeys, from_file: SigningKey | None) -> SigningKeys:
    published: dict[str, Any] = jwks(_without(ring, withdrawn).public)
    if times := withdrawn.model_dump(mode="json")["withdrawn_at"]:
        published["withdrawn"] = [{"kid": kid, "withdrawn_at": time} for kid, time in times.items()]
    return SigningKeys(from_file or load_key(ring.private or ""), published)
