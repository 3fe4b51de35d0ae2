"""What the operator signs with Ed25519: each node's credential, revocations, and new files.

A node checks them with the public half, which is the network's `authority`. So it can tell a member
from a stranger without having heard of either. An insecure network has no authority, and signs
nothing.
"""

import hashlib
from collections.abc import Iterable
from typing import NamedTuple

import msgpack
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from dfrelay_agents.files.config import Revocations


class Membership(NamedTuple):
    """What a credential vouches for."""

    name: str
    node: int
    """Its IPv4 address in the mesh, as a number."""
    key: str | None


class Signer:
    def __init__(self, operator_secret_key: str) -> None:
        seed = hashlib.blake2b(
            operator_secret_key.encode(), digest_size=32, person=b"dfrelay signer"
        )
        self._key = Ed25519PrivateKey.from_private_bytes(seed.digest())
        self.authority = self._key.public_key().public_bytes(Encoding.Raw, PublicFormat.Raw).hex()

    def credential(self, member: Membership) -> str:
        return self._key.sign(_text("member", member)).hex()

    def revocations(self, keys: Iterable[str]) -> Revocations:
        listed = tuple(sorted(keys))
        signature = self._key.sign(_text("revocations", listed)).hex() if listed else ""
        return Revocations(keys=listed, signature=signature)

    def order(self, envelope: bytes) -> bytes:
        return self._key.sign(_text("order", envelope))


class Authority:
    def __init__(self, key: str | None) -> None:
        self._key = Ed25519PublicKey.from_public_bytes(bytes.fromhex(key)) if key else None

    def admits(self, member: Membership, credential: bytes) -> bool:
        return self._has_signed(_text("member", member), credential)

    def has_revoked(self, revocations: Revocations) -> bool:
        text = _text("revocations", revocations.keys)
        return self._has_signed(text, bytes.fromhex(revocations.signature))

    def has_ordered(self, envelope: bytes, signature: bytes) -> bool:
        return self._has_signed(_text("order", envelope), signature)

    def _has_signed(self, text: bytes, signature: bytes) -> bool:
        try:
            if self._key:
                self._key.verify(signature, text)
        except InvalidSignature:
            return False
        return True


def _text(purpose: str, content: object) -> bytes:
    """The purpose keeps a signature on one kind of thing from passing for one on another."""
    return msgpack.packb([purpose, content])  # type: ignore[no-any-return]
