"""Sealing datagrams, so that only one neighbour can read them and none counts twice.

Two nodes share a secret by X25519 on their agents' keys. From it they derive one key for each
direction and each pair of their forwarders' lives, so nothing from before a restart can be opened.
"""

import hashlib
import struct
from importlib import import_module
from typing import NamedTuple

from dfrelay_agents.dataplane.table import Adjacency

_KIND = 3  # The datagrams of format 1 begin with 1 or 2.
_DATAGRAMS = b"dfrelay datagram"
_FRONT = struct.Struct("!BQ")
_REPLAY_WINDOW = 1024  # A datagram that this many others have overtaken is refused.
_ALL_OF_WINDOW = (1 << _REPLAY_WINDOW) - 1


class Identity(NamedTuple):
    node: int
    life: int
    secret_key: bytes | None
    """The agent's own. With none, datagrams are sent in the clear."""


class Keyring:
    """It keeps each cipher through any pause of its link, since a counter may never start again."""

    def __init__(self, own: Identity, purpose: bytes = _DATAGRAMS) -> None:
        self._own, self._purpose = own, purpose
        self._ciphers: dict[tuple[int, int], Cipher] = {}
        # On a small host this takes so long that neighbours would give up, if it came later.
        for module in ("ciphers.aead", "asymmetric.x25519") if own.secret_key else ():
            import_module(f"cryptography.hazmat.primitives.{module}")

    def cipher_for(self, node: int, neighbour: Adjacency) -> "Cipher":
        if (key := (node, neighbour.life)) not in self._ciphers:
            self._ciphers[key] = Cipher(self._own, node, neighbour, self._purpose)
        return self._ciphers[key]


class Cipher:
    def __init__(
        self, own: Identity, node: int, neighbour: Adjacency, purpose: bytes = _DATAGRAMS
    ) -> None:
        self._sent = self._newest = 0
        self._seen = 1
        """Bit n stands for the datagram n before the newest."""
        self._sealing = self._opening = None
        if own.secret_key and neighbour.public_key:
            from cryptography.exceptions import InvalidTag
            from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

            secret = shared_secret(own.secret_key, neighbour.public_key)
            ours, theirs = f"{own.node} {own.life}", f"{node} {neighbour.life}"
            self._sealing = ChaCha20Poly1305(_key(secret, ours, theirs, purpose))
            self._opening = ChaCha20Poly1305(_key(secret, theirs, ours, purpose))
            self._forgery = InvalidTag

    def seal(self, content: bytes) -> bytes:
        self._sent += 1
        front = _FRONT.pack(_KIND, self._sent)
        if self._sealing:
            content = self._sealing.encrypt(front.rjust(12, b"\0"), content, None)
        return front + content

    def open(self, datagram: bytes) -> bytes | None:
        """None for a datagram that is forged, damaged or replayed."""
        if len(datagram) < _FRONT.size or not is_sealed(datagram):
            return None
        front, content = datagram[: _FRONT.size], datagram[_FRONT.size :]
        if not self._opening:
            return content
        age = self._newest - number_of(datagram)
        if age >= _REPLAY_WINDOW or (age >= 0 and self._seen >> age & 1):
            return None
        try:
            content = self._opening.decrypt(front.rjust(12, b"\0"), content, None)
        except self._forgery:
            return None
        if age < 0:
            self._newest -= age
            self._seen = self._seen << min(-age, _REPLAY_WINDOW) & _ALL_OF_WINDOW
        self._seen |= 1 << max(age, 0)
        return content


def is_sealed(datagram: bytes) -> bool:
    return datagram[:1] == bytes([_KIND])


def number_of(datagram: bytes) -> int:
    """Its place among all that its sender has sealed for its receiver."""
    number: int = _FRONT.unpack_from(datagram)[1]
    return number


def shared_secret(secret_key: bytes, public_key: bytes) -> bytes:
    from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

    ours = X25519PrivateKey.from_private_bytes(secret_key)
    return ours.exchange(X25519PublicKey.from_public_bytes(public_key))


def _key(secret: bytes, sender: str, receiver: str, purpose: bytes) -> bytes:
    context = f"{sender} to {receiver}".encode()
    return hashlib.blake2b(context, key=secret, person=purpose, digest_size=32).digest()
