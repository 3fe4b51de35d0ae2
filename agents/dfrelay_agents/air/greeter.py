"""Meeting neighbours: a hello to everyone in each heartbeat, and cards with whoever is new.

A card has its sender's credential. In a reply it also proves that the sender has the key, with a
hash over both forwarders' lives, which no recording of an earlier meeting has. A hello proves
nothing, and can only start a meeting or put off the question whether a neighbour is still there.
"""

import hashlib
import hmac
import random
import struct
from collections.abc import Callable, Collection
from typing import Annotated, NamedTuple

import msgpack
from pydantic import Field, TypeAdapter, ValidationError

from dfrelay.model.entries import AgentName, Decibels
from dfrelay_agents.air.credentials import Authority, Membership
from dfrelay_agents.dataplane.cipher import shared_secret
from dfrelay_agents.dataplane.table import EVERYONE, Acquaintance, ForwarderPort, Greeting
from dfrelay_agents.files.config import AgentConfig, Key, Transceiver, raw_key
from dfrelay_agents.transport.sockets import public_key
from dfrelay_agents.wire.messages import Count

_HELLO, _CARD = 4, 5  # A sealed datagram begins with 3.
_HELLO_FIELDS = struct.Struct("!BQ")
_MOST_CARD_BYTES = 1000
# Hellos that kept in step would collide every time, so each pause is cut by up to this part.
_JITTER = 0.2
# A node that does not answer is tried ever less often, down to once in this many heartbeats.
_MOST_HEARTBEATS_TO_RETRY = 8
_MOST_STRANGERS = 256
_CARDS_PER_HEARTBEAT = 64  # Checking a signature takes time, which a stranger must not use up.


class Card(NamedTuple):
    name: AgentName
    node: Annotated[int, Field(ge=0, lt=2**32)]
    key: Key | None
    credential: bytes
    life: Count
    mac: Annotated[str, Field(pattern=r"^[0-9a-f]{2}(:[0-9a-f]{2}){5}$")] | None
    peak_dbm: Decibels | None
    power_dbm: Decibels | None
    relays: bool
    wants_reply: bool
    proof: bytes | None

    @property
    def transceiver(self) -> Transceiver:
        limits = {"peak_dbm": self.peak_dbm, "power_dbm": self.power_dbm}
        return Transceiver(**limits, relays=self.relays, gains={}, mac=self.mac)


class _Attempt(NamedTuple):
    life: int
    again_at: float
    heartbeats: int


class Greeter:
    def __init__(
        self, send: Callable[[Greeting], None], complain: Callable[[str, float], None], seed: int
    ) -> None:
        self._send, self._complain, self._chance = send, complain, random.Random(seed)
        self.cards: dict[str, Card] = {}
        """Of every neighbour that it has ever met."""
        self.met: dict[str, Acquaintance] = {}
        """Those that its present forwarder has met. It is replaced, and never changed."""
        self.wake_at = 0.0
        self._own: tuple[str, int] | None = None
        """Its forwarder's address and life."""
        self._mac: str | None = None
        self._ended: set[tuple[str, int]] = set()
        """The lives that neighbours have left behind."""
        self._attempts: dict[str, _Attempt] = {}
        self._checks_left = _CARDS_PER_HEARTBEAT
        self._cards = TypeAdapter(Card)

    def configure(self, config: AgentConfig, revoked: Collection[str]) -> None:
        assert config.air
        self._config, self._authority, self._revoked = (
            config,
            Authority(config.air.authority),
            revoked,
        )
        self.cards = {name: card for name, card in self.cards.items() if card.key not in revoked}
        self.met = {name: each for name, each in self.met.items() if name in self.cards}

    def advance(self, forwarder: ForwarderPort | None, now: float) -> None:
        own = (forwarder.address, forwarder.life) if forwarder and forwarder.address else None
        if own != self._own:
            self._own, self._mac, self.wake_at = own, forwarder.mac if forwarder else None, now
            self.met, self._ended, self._attempts = {}, set(), {}
        if now >= self.wake_at:
            pause = self._config.timing.heartbeat * (1 - _JITTER * self._chance.random())
            self.wake_at, self._checks_left = now + pause, _CARDS_PER_HEARTBEAT
            if own:
                self._send(Greeting(EVERYONE, _HELLO_FIELDS.pack(_HELLO, own[1])))

    def hear(self, greeting: Greeting, now: float) -> str | None:
        """Returns the neighbour that this shows to be there, if any."""
        address, data = greeting
        if self._own and data[:1] == bytes([_HELLO]) and len(data) >= _HELLO_FIELDS.size:
            return self._hear_hello(address, _HELLO_FIELDS.unpack_from(data)[1], now)
        if self._own and data[:1] == bytes([_CARD]) and self._checks_left > 0:
            self._checks_left -= 1
            card = self._read(data[1:])
            return card and self._hear_card(address, card, now)
        return None

    def _hear_hello(self, address: str, life: int, now: float) -> str | None:
        for name, each in self.met.items():
            if (each.address, each.life) == (address, life):
                return name
        last = self._attempts.get(address)
        if last is None or last.life != life:
            last = _Attempt(life, now, 0)
        if now >= last.again_at and self._checks_left > 0:
            self._checks_left -= 1
            heartbeats = min(last.heartbeats + 1, _MOST_HEARTBEATS_TO_RETRY)
            again_at = now + last.heartbeats * self._config.timing.heartbeat
            self._attempts[address] = _Attempt(life, again_at, heartbeats)
            if len(self._attempts) > _MOST_STRANGERS:
                del self._attempts[next(iter(self._attempts))]
            self._send_card(address, None, wants_reply=True)
        return None

    def _hear_card(self, address: str, card: Card, now: float) -> str | None:
        assert self._own
        if cause := self._refusal(card):
            self._complain(f"refused {card.name} at {address}: {cause}", now)
            return None
        if (card.name, card.life) in self._ended:
            return None
        new = Acquaintance(card.node, address, card.life, raw_key(card.key))
        expected = self._proof(card, address, self._own[1], card.key)
        is_proven = card.proof is not None and hmac.compare_digest(card.proof, expected)
        if is_proven and (old := self.met.get(card.name)) != new:
            if old and old.life != new.life:
                self._ended.add((card.name, old.life))
            # A node that takes another's place may have its address, and only one can be meant.
            others = {
                n: k for n, k in self.met.items() if k.node != new.node and k.address != address
            }
            self.met, self.cards[card.name] = others | {card.name: new}, card
            self._attempts.pop(address, None)
        if card.wants_reply:
            self._send_card(address, card, wants_reply=self.met.get(card.name) != new)
        return card.name if is_proven else None

    def _refusal(self, card: Card) -> str | None:
        config, member = self._config, Membership(card.name, card.node, card.key)
        assert config.node and config.node.tunnel
        if bool(card.key) != bool(config.secret_key):
            return "only one of us is insecure"
        if not self._authority.admits(member, card.credential):
            return "its credential is not this network's"
        if card.key in self._revoked:
            return "its key is revoked"
        if card.name == config.name or card.node == int(config.node.tunnel.address):
            return "it has our own name or address; give each node a file of its own"
        return None

    def _send_card(self, address: str, answered: Card | None, *, wants_reply: bool) -> None:
        config, part = self._config, self._config.node
        assert self._own and config.air and part and part.tunnel
        key = config.secret_key and public_key(config.secret_key)
        credential = bytes.fromhex(config.air.credential or "")
        identity = config.name, int(part.tunnel.address), key, credential, self._own[1], self._mac
        card = Card(*identity, part.peak_dbm, part.power_dbm, part.relays, wants_reply, None)
        if answered:
            card = card._replace(proof=self._proof(card, self._own[0], answered.life, answered.key))
        self._send(Greeting(address, bytes([_CARD]) + msgpack.packb(card)))

    def _proof(self, card: Card, address: str, recipients_life: int, far_key: str | None) -> bytes:
        """`address` is that of the card's sender, and `far_key` that of the other node."""
        ours, theirs = raw_key(self._config.secret_key), raw_key(far_key)
        secret = shared_secret(ours, theirs) if ours and theirs else b""
        text = msgpack.packb([card._replace(proof=None), address, recipients_life])
        return hashlib.blake2b(text, key=secret, person=b"dfrelay card", digest_size=16).digest()

    def _read(self, data: bytes) -> Card | None:
        """A later release may add fields at the end."""
        try:
            fields = msgpack.unpackb(data[:_MOST_CARD_BYTES], max_ext_len=0)
            return self._cards.validate_python(fields[: len(Card._fields)])
        except (ValueError, TypeError, KeyError, ValidationError, msgpack.UnpackException):
            return None
