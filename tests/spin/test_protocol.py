"""The protocols of leases, reservations, grants and takeover, searched exhaustively by spin.

To read a counterexample, go to its test's temporary folder and run `spin -t -p -g`, with the `-D`
options and the model that `command.txt` there names.
"""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support import require

pytestmark = pytest.mark.system

# Slots and shares do not depend on each other, so longer histories are searched with fewer of them.
LEASE = "lease.pml PLANS=6 SLOTS=1"
LEASE_OF_TWO_SLOTS = "lease.pml PLANS=4 SLOTS=2"
SHORT_LEASE = "lease.pml PLANS=4 SLOTS=1"
RESERVE = "reserve.pml POSTS=5 TERMS=3 RESTARTS=1"
GRANT = "grant.pml BAND=1 SLOTS=1 GRANTS=3 TOKENS=1 RESTARTS=1"
GRANT_OF_SLOTS = "grant.pml BAND=0 SLOTS=1 GRANTS=4 TOKENS=2 RESTARTS=1"
GRANT_OF_SHARES = "grant.pml BAND=2 SLOTS=0 GRANTS=3 TOKENS=2 RESTARTS=1"
TAKEOVER = "takeover.pml FAULTS=2 CUTS=0 HANGS"
SHORT_CUT = "takeover.pml FAULTS=1 CUTS=1 CUT_TICKS=1"
SPLIT = "takeover.pml FAULTS=1 CUTS=1"
SPLIT_WITH_HANGS = "takeover.pml FAULTS=1 CUTS=1 HANGS"
MANDATE = "mandate.pml SWITCHES=6"


@pytest.fixture
def holds(tmp_path):
    """Whether a claim is true in every state. A search that is cut short is an error."""
    require(shutil.which("spin") and shutil.which("cc"), "needs spin and a C compiler")

    def run(*command):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def check(bounded_model, claim, *switches, optimise=False):
        model, *bounds = bounded_model.split()
        shutil.copy(Path(__file__).with_name(model), tmp_path)
        options = [f"-D{each}" for each in (*bounds, f"CLAIM={claim}", *switches)]
        (tmp_path / "command.txt").write_text(" ".join([*options, model]))
        run("spin", *options, "-a", model)
        # Optimising takes longer than a short search does.
        run("cc", f"-O{int(optimise)}", "-w", "-DSAFETY", "-DMEMLIM=1024", "-o", "pan", "pan.c")
        report = run("./pan", "-n", "-m100000", "-w22")
        print(report)

        assert "Full statespace search" in report
        assert not re.search("max search depth too small|MEMLIM|out of memory", report)
        if "errors: 0" in report:
            assert "Search not completed" not in report
            return True
        # spin reports a bad index as an assertion too, and that would be a slip in the model.
        assert re.search(r"pan:1: assertion violated (?!- invalid array index)", report)
        return False

    return check


@pytest.mark.parametrize("model", [LEASE, LEASE_OF_TWO_SLOTS, RESERVE])
def test_leases_and_reservations_put_no_slot_on_the_air_twice(holds, model):
    assert holds(model, "never_twice", optimise=True)


@pytest.mark.parametrize("model", [GRANT, GRANT_OF_SLOTS, GRANT_OF_SHARES])
def test_rivals_never_hold_or_store_or_use_the_same_spectrum(holds, model):
    assert holds(model, "safe", optimise=True)


@pytest.mark.parametrize(
    ("model", "claim"),
    [
        (TAKEOVER, "never_twice"),
        (SHORT_CUT, "never_twice"),
        (SPLIT, "only_while_apart_or_joining"),
        (SPLIT_WITH_HANGS, "only_within_a_term_of_joining"),
        (MANDATE, "never_twice"),
    ],
)
def test_two_holders_of_a_seat_lease_the_same_slot_only_in_two_parts(holds, model, claim):
    assert holds(model, claim, optimise=True)


def test_the_first_release_puts_a_slot_on_the_air_twice_when_a_control_node_restarts(holds):
    assert holds(SHORT_LEASE, "never_twice", "RELEASED", "RESTARTS=0")
    assert not holds(SHORT_LEASE, "never_twice", "RELEASED", "RESTARTS=1")


@pytest.mark.parametrize(
    ("model", "switch", "claim"),
    [
        (LEASE, "NO_OWN_STAMP", "never_twice"),
        (LEASE, "NO_SERIAL_ORDER", "never_twice"),
        (LEASE, "NO_TAKEN_AT", "never_twice"),
        (LEASE, "NO_MEMORY_AFTER_LAPSE", "never_twice"),
        (LEASE, "NO_DRAIN_AFTER_START", "never_twice"),
        (LEASE, "NO_DRAIN_AFTER_RELEASE", "never_twice"),
        (RESERVE, "NO_TERM_TO_LAPSE", "never_twice"),
        (RESERVE, "NO_CAUTION_AFTER_START", "never_twice"),
        (RESERVE, "NO_EXPIRY", "never_twice"),
        (RESERVE, "NO_LATEST_SERIAL", "never_twice"),
        (RESERVE, "NO_IN_USE_WHILE_RELEASED", "never_twice"),
        (GRANT_OF_SLOTS, "NO_TOKEN", "never_held_twice"),
        (GRANT_OF_SLOTS, "NO_WAIT_UNTIL_KNOWN", "safe"),
        (GRANT, "NO_STORE_BEFORE_CONFIRM", "never_held_twice"),
        (GRANT, "NO_RESERVE_UNTIL_CONFIRMED", "within_band"),
        (GRANT, "NO_LATEST_SERIAL", "within_band"),
        (GRANT, "NO_RESERVE_WHILE_DRAINING", "never_twice"),
        (GRANT, "NO_DRAIN_AFTER_START", "never_twice"),
        (TAKEOVER, "NO_WAIT", "never_twice"),
        (TAKEOVER, "NO_FULL_TERM", "never_twice"),
        (SHORT_CUT, "NO_WAIT_FOR_RIVAL", "never_twice"),
        (SPLIT, "NO_DROP", "only_while_apart_or_joining"),
        (SPLIT, "NO_FENCE", "only_while_apart_or_joining"),
        (MANDATE, "NO_PROBE", "never_twice"),
        (MANDATE, "NO_TOKEN", "never_twice"),
    ],
    ids=lambda value: value.split()[0],
)
def test_each_rule_is_needed(holds, model, switch, claim):
    assert not holds(model, claim, switch)


def test_the_order_of_one_incarnations_stamps_only_keeps_a_lease_from_shrinking(holds):
    assert holds(SHORT_LEASE, "never_twice", "NO_STAMP_ORDER")


def test_a_stored_grant_that_was_lost_must_not_come_back(holds):
    assert not holds(GRANT_OF_SLOTS, "never_held_twice", "UNREADABLE")


@pytest.mark.parametrize(
    ("model", "claim"),
    [
        (SHORT_LEASE, "never_on_air_after_a_restart"),
        (SHORT_LEASE, "no_hand_over_by_receipt"),
        (SHORT_LEASE, "no_hand_over_by_waiting"),
        (LEASE_OF_TWO_SLOTS, "no_new_slot_while_one_is_released"),
        (RESERVE, "never_on_air_after_a_restart"),
        (RESERVE, "no_hand_over"),
        (GRANT, "no_hand_over"),
        (GRANT_OF_SLOTS, "no_grant_beside_an_unknown"),
        (TAKEOVER, "no_takeover"),
        (SPLIT, "never_two_parts_on_air"),
        (MANDATE, "no_grant_by_a_second"),
    ],
    ids=lambda value: value.split()[0],
)
def test_spectrum_does_change_hands(holds, model, claim):
    assert not holds(model, claim)
