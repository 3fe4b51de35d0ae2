import json
import subprocess
import sys

import numpy as np
import pytest

import dfrelay
from benchmarks.networks import field, varied, with_measured_gains
from tests import oracle
from tests.support import shared

OBJECTIVES = ["sum-rate", "proportional-fair"]


def solved(scenario, **settings):
    """The result, and its objective as the oracle works it out."""
    result = dfrelay.solve(dfrelay.load(scenario), **settings)
    return result, oracle.audit(scenario, json.loads(result.to_json()))


@pytest.mark.parametrize("method", ["balance", "proximal"])
@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("fixed_shares", [False, True])
@pytest.mark.parametrize("name", ["paper", "field"])
def test_whole_solutions_match_cvxpy(name, method, objective, fixed_shares):
    scenario = oracle.example(name) if name == "paper" else field(12, 3, weighted=True)
    result, value = solved(scenario, method=method, objective=objective, fixed_shares=fixed_shares)
    optimum = oracle.optimum(scenario, fixed_shares=fixed_shares, fair=objective != "sum-rate")
    assert result.converged
    assert optimum * (1 - 1e-3) <= value <= optimum * (1 + 1e-5)
    assert result.upper_bound >= optimum * (1 - 1e-5)


@pytest.mark.parametrize("seed", [*range(1000, 1040), 5081, 5165])
def test_every_random_network_ends_feasible_and_certified(seed):
    """On the last two, momentum without its brake keeps the iterates in orbit."""
    for objective in OBJECTIVES:
        result, value = solved(
            varied(seed), objective=objective, fixed_shares=seed % 3 == 0, max_rounds=300
        )
        assert result.converged
        assert value >= result.upper_bound * (1 - 1e-3)


@pytest.mark.parametrize("method", ["balance", "proximal"])
@pytest.mark.parametrize("rounds", [1, 2, 5])
def test_a_result_that_has_not_converged_is_still_feasible_and_bounded(method, rounds):
    paper = oracle.example("paper")
    result, _ = solved(paper, method=method, max_rounds=rounds)
    assert (result.converged, result.rounds) == (False, rounds)
    assert result.upper_bound >= 1.91829


def test_the_papers_own_settings_come_near_the_optimum():
    own = {"c": 1e-4, "alpha": 5e-5, "channel_period": 2, "delta": 0.3, "coordinator_period": 10}
    _, value = solved(oracle.example("paper"), method="proximal", max_rounds=300, **own)
    assert value == pytest.approx(1.918, rel=0.02)


@pytest.mark.parametrize("method", ["balance", "proximal"])
def test_the_units_of_power_and_weight_change_nothing(method):
    paper, scaled = oracle.example("paper"), oracle.example("paper") | {"noise_dbm": -120}
    for node in scaled["nodes"].values():
        node["power_dbm"] -= 120
    for stream in scaled["streams"].values():
        stream["weight"] = 1e6
    one, other = (solved(each, method=method, fixed_shares=True)[0] for each in (paper, scaled))
    assert (other.rounds, other.total_rate) == pytest.approx((one.rounds, one.total_rate))


@pytest.mark.parametrize("method", ["balance", "proximal"])
@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("cut", [{"u3"}, {"u1", "u2", "u3", "u4"}])
def test_a_stream_that_nothing_can_carry_gets_rate_0_and_a_warning(method, objective, cut):
    scenario = with_measured_gains(
        oracle.example("paper"), lambda *ends: None if cut & {*ends} else 0
    )
    result, _ = solved(scenario, method=method, objective=objective)
    assert result.converged
    assert result.streams["s3"].rate == 0
    assert any(line.startswith("stream s3 gets rate 0") for line in result.warnings)


def test_a_min_share_that_exactly_fills_the_band_is_solved():
    scenario = oracle.example("paper-direct") | {"min_share": 0.2}
    scenario["controls"] = {"c1": {"share": 0.4}, "c2": {"share": 0.2}, "c3": {"share": 0.4}}
    result, value = solved(scenario)
    assert result.converged
    assert value == pytest.approx(oracle.optimum(scenario), rel=1e-3)


@pytest.mark.parametrize("period", [2, 5, 25])
def test_the_coordinator_settles_however_slowly_it_runs(period):
    for scenario in (oracle.example("paper"), field(30, 5)):
        assert solved(scenario, coordinator_period=period, max_rounds=40 * period)[0].converged


def test_a_warm_start_saves_rounds_when_links_have_come_and_gone(tmp_path):
    random, before = np.random.default_rng(0), field(60, 2, snr_db=15)
    after = with_measured_gains(before, lambda *_: random.normal())
    before = oracle.without(before, before["streams"]["s0"]["relays"][0])
    after = oracle.without(after, after["streams"]["s1"]["source"])
    (path := tmp_path / "earlier.json").write_text(solved(before)[0].to_json())
    assert oracle.links_of(before).keys() ^ oracle.links_of(after).keys()
    assert solved(after, start=path)[0].converged
    assert solved(after, start=path, max_rounds=2)[1] > solved(after, max_rounds=2)[1] * 1.05


def test_bad_arguments_are_input_errors():
    paper = dfrelay.load("paper")
    assert dfrelay.solve(paper, max_rounds=2e0).rounds == 2
    limits = ({"max_rounds": each} for each in (0, 2.5, "many", float("inf")))
    for arguments in ({"gap": 0}, {"method": "newton"}, {"c": 1}, {"on_round": 1}, *limits):
        with pytest.raises(dfrelay.InputError, match=next(iter(arguments))):
            dfrelay.solve(paper, **arguments)


@pytest.mark.parametrize(
    "name", ["paper", "paper-direct", "grenoble", "faint-60", "loud-60", "mixed-60", "field-1000"]
)
def test_the_reference_networks_pass_their_judge(name, tmp_path):
    path, written = shared(f"scenarios/{name}.yaml"), tmp_path / "result.json"
    known = json.loads(shared("scenarios/optima.json").read_text())[name]
    scenario = dfrelay.load(path)
    for problem in known:
        fair, fixed = "fair" in problem, "fixed" in problem
        result = dfrelay.solve(scenario, objective=OBJECTIVES[fair], fixed_shares=fixed)
        written.write_text(result.to_json())
        flags = ["--fair"] * fair + ["--fixed-shares"] * fixed
        judge = [sys.executable, shared("judge.py"), path, written, *flags]
        assert result.converged
        assert subprocess.run(judge).returncode == 0
        # Cells that share a radio but no group take turns, which the optimum does not allow for.
        least = 0.6 if any("take turns" in line for line in result.warnings) else 0.98
        assert result.plan.value >= least * known[problem][0]


def test_arguments_of_the_wrong_kind_are_bad_input():
    with pytest.raises(dfrelay.InputError, match=r"what dfrelay\.load returns"):
        dfrelay.solve("paper")
    with pytest.raises(dfrelay.InputError, match="start: should be an earlier Result"):
        dfrelay.solve(dfrelay.load("paper"), start={})
