"""What a result says is wrong, and what it says would help."""

import json

import pytest

import dfrelay
import dfrelay_deploy
from tests.coordinator.observe.test_verdicts import replaying
from tests.network import ladder
from tests.support import INPUTS, sample
from tests.support import dfrelay as command


def test_a_dead_control_node_is_named_first_and_nothing_else_is_blamed():
    done = command("simulate", INPUTS / "diamond.yaml", "--crash", "c1@1", expect=1)
    first = "warning: c1 is dead or cut off. Lost with it: every route of s, t; every link that c1"
    assert done.stderr.startswith(first)
    assert "limited by       the loss of c1\n" in done.stdout
    for wrong in "add relays", "the demands", "gap", "would help":
        assert wrong not in done.stdout + done.stderr


@pytest.mark.parametrize(
    ("scenario", "dead", "lost"),
    [
        (sample("diamond"), "r2", "every route of s, t; the links of r2"),
        (sample("diamond"), "r1", "the links of r1"),
        (sample("diamond"), "coordinator", "the moving of spectrum between cells"),
        ("paper", "c1", "every route of s1, s2; every link that c1 controls"),
        ("paper", "u3", "every route of s3; the links of u3"),
    ],
)
def test_each_death_is_the_only_warning_and_says_what_is_lost(scenario, dead, lost):
    result = dfrelay_deploy.simulate(dfrelay.load(scenario), crash=f"{dead}@1")
    assert result.warnings == [f"{dead} is dead or cut off. Lost with it: {lost}"]
    assert not (result.limits and result.limits.tried)


def test_a_link_that_has_faded_is_named(tmp_path):
    tree = replaying(sample("drop"), tmp_path, [-70] + [-120] * 20)
    (warning,) = dfrelay_deploy.simulate(dfrelay.load(tree), seconds=3).warnings
    assert warning == "no route carries s and a floor is missed, since a > b has faded or is lost"


def test_a_radio_that_fails_is_named():
    tree = sample("drop")
    tree["nodes"]["a"]["radio"]["options"]["channel"] = 99
    (warning,) = dfrelay_deploy.simulate(dfrelay.load(tree)).warnings
    assert warning == "no route carries s and a floor is missed, since a cannot send"


def test_running_agents_are_told_what_would_help_as_solve_is():
    scenario = dfrelay.load(sample("tight-floors"))
    solved, live = dfrelay.solve(scenario).limits, dfrelay_deploy.simulate(scenario).limits
    assert solved.levers and live.tried
    assert [dict(each) for each in live.levers] == [
        dict(each) | {"gain": pytest.approx(each.gain)} for each in solved.levers
    ]
    assert not dfrelay_deploy.simulate(scenario, max_rounds=2).limits.tried


def test_floors_that_cannot_be_met_get_their_reason_and_no_gap():
    file = INPUTS / "impossible-floors.yaml"
    done = command("solve", file, expect=1)
    assert "FLOORS NOT MET   no allocation meets over 83.19% of every floor at once" in done.stdout
    assert "the power budget of n0 is short" in done.stderr
    for text in done.stdout, str(dfrelay.solve(dfrelay.load(file))):
        assert "gap" not in text and "optimum" not in text
    assert json.loads(command("solve", file, "--json", "-", expect=1).stdout)["floors"][
        "part_bound"
    ]


def test_a_printed_result_leads_with_what_the_plan_delivers():
    result = dfrelay.solve(dfrelay.load(ladder(slots=20)))
    assert result.plan.total_mbps < 0.95 * result.total_mbps
    assert str(result).startswith(f"ladder: {result.plan.total_mbps:.5g} Mbit/s on the air")
