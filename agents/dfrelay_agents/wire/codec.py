"""Envelopes as bytes: the one place that serialises, and the one that distrusts what arrives."""

from collections.abc import Callable, Iterable, Mapping
from functools import cache, lru_cache
from typing import Any, NamedTuple

import msgpack
from pydantic import TypeAdapter, ValidationError

from dfrelay_agents.wire import deltas
from dfrelay_agents.wire.messages import MAX_COUNT, Body, Envelope
from dfrelay_agents.wire.messages import BadMessageError as BadMessageError

MAX_BYTES = 16 << 20

STATUS_TOPIC = "@status"
ROUNDS_TOPIC = "@rounds"
OPERATOR_TOPIC = "@operator"

Vocabulary = Mapping[str, type[Body]]
"""The messages that a receiver knows, by kind."""

_ELEMENTS = {1: tuple(name for name in Envelope._fields if name != "round"), 2: Envelope._fields}


class DeltaContent(NamedTuple):
    round: int
    bodies: list[Body]
    packed: dict[str, bytes]
    """The same as they were sent, by kind."""


def vocabulary_of(messages: Iterable[type[Body]]) -> Vocabulary:
    return {message.model_fields["kind"].default: message for message in messages}


def prefix(topic: str) -> bytes:
    """Topics match by prefix, so each ends in a byte that no name holds."""
    return topic.encode() + b"\0"


def pack(body: Body) -> bytes:
    return msgpack.packb(_as_map(body))  # type: ignore[no-any-return]


def encode(topic: str, envelope: Envelope, protocol: int, *, deflate: bool = False) -> bytes:
    maps = list(map(_as_map, envelope.bodies))
    understands = sorted(envelope.understands) if envelope.understands else None
    elements = envelope._asdict() | {"bodies": maps, "understands": understands}
    if maps and envelope.echo:
        maps[0]["echo"], elements["echo"] = envelope.echo, None
    tree = [protocol, *(elements[name] for name in _ELEMENTS[protocol])]
    while tree[-1] is None:
        tree.pop()
    packed: bytes = msgpack.packb(tree)
    return prefix(topic) + (deltas.deflated(packed) if deflate else packed)


def decode(
    data: bytes,
    protocol: int,
    vocabulary: Vocabulary,
    on_skip: Callable[[str], None] = lambda _: None,
    max_bytes: int = MAX_BYTES,
    packed: dict[str, bytes] | None = None,
) -> Envelope:
    """Kinds and fields that the receiver does not know are left out, and named to `on_skip`.

    `packed` is given each message as its sender packed it, by kind.
    """
    elements, names = _unpacked(data, protocol, max_bytes), _ELEMENTS[protocol]
    if len(elements) > len(names):
        on_skip("an element of the envelope")
    parts = dict(zip(names, elements, strict=False))
    if type(maps := parts.get("bodies")) is list and maps and type(maps[0]) is dict:
        parts["echo"] = maps[0].pop("echo", None)
    try:
        envelope = _envelopes().validate_python(parts)
    except ValidationError as error:
        raise _invalid("envelope", error) from None
    bodies = [_body(each, vocabulary, on_skip) for each in envelope.bodies]
    if packed is not None:
        packed |= {each["kind"]: _repacked(each) for each in envelope.bodies}
    return envelope._replace(bodies=[body for body in bodies if body])


def decode_delta(
    values: list[bytes], vocabulary: Vocabulary, on_skip: Callable[[str], None]
) -> DeltaContent:
    round = _unpacked_value(values[0]) if values else 0
    if type(round) is not int or not 0 <= round <= MAX_COUNT:
        raise BadMessageError("its delta does not start with a round")
    bodies, packed, known = [], {}, tuple(vocabulary.values())
    for value in values[1:]:
        kind, body, skipped = _unpacked_body(value, known)
        packed[kind] = value
        bodies += [body] if body else []
        for unknown in skipped:
            on_skip(unknown)
    return DeltaContent(round, bodies, packed)


# A node sends all of its neighbours the same distances, and in a simulation they share a process.
@lru_cache(maxsize=16)
def _unpacked_body(
    value: bytes, known: tuple[type[Body], ...]
) -> tuple[str, Body | None, tuple[str, ...]]:
    fields, skipped = _unpacked_value(value), list[str]()
    body = _body(fields, _vocabulary_of(known), skipped.append)
    return fields["kind"], body, tuple(skipped)


_vocabulary_of = cache(vocabulary_of)


def _as_map(body: Body) -> Any:
    """This is `model_dump` without its dozen keywords, which take longer than a small body does."""
    return body.__pydantic_serializer__.to_python(body)


def _repacked(fields: dict[str, Any]) -> bytes:
    try:
        return msgpack.packb(fields)  # type: ignore[no-any-return]
    except ValueError:
        raise BadMessageError("it holds a message that is nested too deeply") from None


def _unpacked_value(value: bytes) -> Any:
    try:
        return msgpack.unpackb(value, max_ext_len=0)
    except (ValueError, TypeError, msgpack.UnpackException):
        raise BadMessageError("it is not a topic followed by one msgpack value") from None


def _unpacked(data: bytes, protocol: int, max_bytes: int) -> list[Any]:
    """The envelope's elements after its protocol version."""
    if len(data) > max_bytes:
        raise BadMessageError(f"its {len(data)} bytes are over the limit of {max_bytes}")
    tree = _unpacked_value(deltas.inflated(data.partition(b"\0")[2], max_bytes))
    if type(tree) is not list or not tree or type(tree[0]) is not int:
        raise BadMessageError("it does not start with a protocol version")
    if tree[0] != protocol:
        raise BadMessageError(f"it speaks protocol version {tree[0]}, and this agent {protocol}")
    return tree[1:]


def _body(fields: Any, vocabulary: Vocabulary, on_skip: Callable[[str], None]) -> Body | None:
    if type(fields) is not dict or type(kind := fields.get("kind")) is not str:
        raise BadMessageError("it holds a message with no kind")
    if kind not in vocabulary:
        on_skip(f"the message {kind[:20]!r}")
        return None
    validate: Callable[..., Body] = vocabulary[kind].__pydantic_validator__.validate_python
    try:
        return validate(fields, extra="forbid")
    except ValidationError as error:
        unknown = [each["loc"] for each in _problems(error) if each["type"] == "extra_forbidden"]
    try:
        body = validate(fields, extra="ignore")
    except ValidationError as error:
        raise _invalid(kind, error) from None
    for place in unknown:
        on_skip(f"the field {_dotted(kind, place)}")
    return body


@cache
def _envelopes() -> TypeAdapter[Envelope]:
    return TypeAdapter(Envelope)


def _invalid(kind: str, error: ValidationError) -> BadMessageError:
    problem = _problems(error)[0]
    return BadMessageError(f"{_dotted(kind, problem['loc'])} is invalid ({problem['type']})")


def _problems(error: ValidationError) -> list[Any]:
    """The offending values are left out: they may be huge, or too deep to print."""
    return error.errors(include_input=False, include_context=False)


def _dotted(kind: str, place: tuple[int | str, ...]) -> str:
    return repr(".".join(str(part)[:20] for part in (kind, *place[:5])))
