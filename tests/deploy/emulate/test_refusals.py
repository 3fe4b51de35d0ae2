"""What `dfrelay emulate` says before it starts anything."""

import pytest

from dfrelay_deploy.emulate import tools
from tests.support import dfrelay


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["paper"], "the emulator has only 802.11a and g"),
        (["building", "--kill", "stair"], "did you mean 'stairs'?"),
        (["building", "--seconds", 0], "0 goes with --keep alone"),
    ],
)
def test_bad_input_is_named(arguments, message):
    assert message in dfrelay("emulate", *arguments, expect=2).stderr


def test_all_that_is_missing_is_named_in_one_command(monkeypatch):
    monkeypatch.setattr(tools, "find_program", lambda name: name == "unshare")
    with pytest.raises(OSError, match=r"sudo apt install iproute2 babeld g\+\+ libns3-dev$"):
        tools.prepare(with_babel=True, say=print)
