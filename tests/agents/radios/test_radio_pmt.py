import pytest
from hypothesis import given
from hypothesis import strategies as st

from dfrelay_agents.radios.pmt import Pair, decode, encode

scalars = (
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**63 - 1)
    | st.floats(allow_nan=False)
    | st.text(max_size=5)
)


@pytest.mark.parametrize(
    ("value", "wire"),
    [
        (True, "00"),
        (-2, "03 fffffffe"),
        (2**40, "0d 0000010000000000"),
        (Pair("a", 1.0), "07 02 0001 61 04 3ff0000000000000"),
        ({"b": None, "a": False}, "09 07 02 0001 62 06 09 07 02 0001 61 01 06"),
        ([1], "08 00000001 03 00000001"),
    ],
)
def test_bytes_as_gnu_radio_writes_them(value, wire):
    assert encode(value) == bytes.fromhex(wire)
    assert decode(bytes.fromhex(wire)) == value


@given(st.dictionaries(st.text(max_size=5), scalars | st.lists(scalars, max_size=3), min_size=1))
def test_round_trip(value):
    assert decode(encode(value)) == value


@pytest.mark.parametrize(
    ("wire", "message"),
    [
        ("", "cut short"),
        ("02 0005 61", "cut short"),
        ("08 ffffffff 06", "cut short"),
        ("06 06", "more bytes"),
        ("07" * 5000, "nested"),
        ("09 07 00 00 06", "not a symbol"),
        ("09 07 02 0000 00 00", "does not end in nil"),
        ("ee", "not supported"),
    ],
    ids=lambda text: text[:20],
)
def test_malformed_bytes(wire, message):
    with pytest.raises(ValueError, match=message):
        decode(bytes.fromhex(wire))
