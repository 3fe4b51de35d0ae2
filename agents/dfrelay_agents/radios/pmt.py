"""GNU Radio's serialised polymorphic types (PMT), as far as gains and setpoints need them."""

import struct
from collections.abc import Mapping
from typing import Any, NamedTuple

MAX_DEPTH = 16

_TRUE, _FALSE, _SYMBOL, _INT32, _DOUBLE, _COMPLEX, _NIL, _PAIR, _VECTOR, _DICT = range(10)
_UINT64, _TUPLE, _INT64 = 0x0B, 0x0C, 0x0D
_CONSTANTS = {_TRUE: True, _FALSE: False, _NIL: None}
_NUMBERS = {_INT32: ">i", _DOUBLE: ">d", _UINT64: ">Q", _INT64: ">q"}


class Pair(NamedTuple):
    car: Any
    cdr: Any


def encode(value: object) -> bytes:
    """Text becomes a symbol, None nil, a mapping a dict, and a list or tuple a vector."""
    match value:
        case None:
            return bytes([_NIL])
        case bool():
            return bytes([_TRUE if value else _FALSE])
        case int():
            tag = _INT32 if -(2**31) <= value < 2**31 else _INT64
            return bytes([tag]) + struct.pack(_NUMBERS[tag], value)
        case float():
            return struct.pack(">Bd", _DOUBLE, value)
        case str():
            return struct.pack(">BH", _SYMBOL, len(value.encode())) + value.encode()
        case Pair(car, cdr):
            return bytes([_PAIR]) + encode(car) + encode(cdr)
        case Mapping():
            entries = (bytes([_DICT]) + encode(Pair(*entry)) for entry in value.items())
            return b"".join(entries) + encode(None)
        case list() | tuple():
            return struct.pack(">BI", _VECTOR, len(value)) + b"".join(map(encode, value))
    raise TypeError(f"a {type(value).__name__} has no PMT form")


def decode(data: bytes) -> Any:
    """The inverse of `encode`, but an empty dict is nil. Raises ValueError for anything else."""
    reader = _Reader(data)
    try:
        value = reader.value(MAX_DEPTH)
    except struct.error:
        raise ValueError("the PMT is cut short") from None
    if reader.offset < len(data):
        raise ValueError("more bytes follow the PMT")
    return value


class _Reader:
    def __init__(self, data: bytes) -> None:
        self._data, self.offset = data, 0

    def value(self, depth: int) -> Any:
        if depth < 0:
            raise ValueError(f"the PMT is nested more than {MAX_DEPTH} deep")
        tag = self._take(">B")
        if tag in _CONSTANTS:
            return _CONSTANTS[tag]
        if tag in _NUMBERS:
            return self._take(_NUMBERS[tag])
        if tag == _COMPLEX:
            return complex(self._take(">d"), self._take(">d"))
        if tag == _SYMBOL:
            return self._take(f"{self._take('>H')}s").decode()
        if tag == _PAIR:
            return Pair(self.value(depth - 1), self.value(depth - 1))
        if tag in (_VECTOR, _TUPLE):
            return [self.value(depth - 1) for _ in range(self._take(">I"))]
        if tag == _DICT:
            return self._dict(depth)
        raise ValueError(f"the PMT type {tag:#04x} is not supported")

    def _dict(self, depth: int) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        tag = _DICT
        while tag == _DICT:
            entry = self.value(depth - 1)
            if not (isinstance(entry, Pair) and isinstance(entry.car, str)):
                raise ValueError("a key of the PMT dict is not a symbol")
            entries.setdefault(entry.car, entry.cdr)
            tag = self._take(">B")
        if tag != _NIL:
            raise ValueError("the PMT dict does not end in nil")
        return entries

    def _take(self, layout: str) -> Any:
        (value,) = struct.unpack_from(layout, self._data, self.offset)
        self.offset += struct.calcsize(layout)
        return value
