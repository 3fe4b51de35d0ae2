"""What each agent of a mesh knows and says, and which networks speak which protocol."""

import pytest

import dfrelay
from benchmarks import meshes
from dfrelay.settings import Settings
from dfrelay_deploy.bundle import bundle
from tests import oracle
from tests.agents import frames
from tests.agents.control.mesh.support import checked
from tests.agents.schedules import with_peaks
from tests.network import ladder


def test_a_nodes_file_names_only_its_neighbours_and_its_own_streams():
    tree = meshes.wifi(100, 20, seed=1)
    scenario = dfrelay.load(tree)
    mesh, configs = scenario.mesh, bundle.build(scenario, Settings(), secure=False).configs
    for name, config in configs.items():
        if part := config.node:
            for other in config.peers_in("node"):
                assert mesh.gains.db(name, other) + 15 + 95 - 3 >= 4 - 1e-9
            assert all(name in (each.source, each.destination) for each in part.streams.values())
    assert max(len(config.peers) for config in configs.values() if config.node) < 15


def test_the_coordinator_hears_only_sums_and_all_fall_quiet():
    simulation, heard, kinds = checked(ladder()), set(), []

    def note(_, recipient, bodies):
        heard.update((body["kind"], *body) for body in bodies if recipient == "coordinator")
        kinds.append(recipient)

    frames.eavesdrop(simulation, note)
    simulation.run_until(4.5)
    assert {field for _, *fields in heard for field in fields} == {
        *("kind", "bid", "least", "full"),
        *("token", "heard", "share", "slots", "draining"),
    }
    kinds.clear()
    rounds = [agent.role.round for agent in simulation.agents.values()]
    simulation.run_until(9.5)
    assert rounds == [agent.role.round for agent in simulation.agents.values()]
    assert len(kinds) == 5 * sum(len(agent.config.peers) for agent in simulation.agents.values())


def test_news_crosses_one_link_in_a_round():
    nodes = {f"n{i}": {"role": "both", "peak_dbm": 15, "position": [50 * i, 0]} for i in range(8)}
    streams = {"far": {"source": "n0", "destination": "n7"}}
    simulation = checked(ladder(nodes=nodes, streams=streams, controls={"c1": {}}, exclusive=[]))
    source = simulation.agents["n0"].role
    assert simulation.run_until(1, lambda: source.search.found)
    assert len(source.search.found["far"][1]) == 7 < source.round


def test_a_route_longer_than_the_first_search_is_found():
    nodes = {f"n{i}": {"role": "both", "peak_dbm": 15, "position": [50 * i, 0]} for i in range(12)}
    streams = {"far": {"source": "n0", "destination": "n11"}}
    tree = ladder(nodes=nodes, streams=streams, controls={"c1": {}}, exclusive=[])
    result = checked(tree, fixed_shares=True).converge(1000)
    assert result.converged and result.plan.streams["far"].routes[0].nodes == list(nodes)


PAPER = oracle.example("paper")


@pytest.mark.parametrize(
    ("scenario", "method", "protocol"),
    [
        (PAPER, "balance", 1),
        (with_peaks(PAPER, lambda: 3), "balance", 2),
        (with_peaks(PAPER, lambda: 3), "proximal", 1),
        (ladder(), "balance", 2),
    ],
)
def test_only_networks_beyond_the_papers_speak_protocol_2(scenario, method, protocol):
    built = bundle.build(dfrelay.load(scenario), Settings(method=method), secure=False)
    assert {built.roster.format, *(config.format for config in built.configs.values())} == {
        protocol
    }


def test_the_proximal_method_is_refused_for_a_mesh():
    with pytest.raises(dfrelay.InputError, match="does not cover a modem"):
        bundle.build(dfrelay.load(ladder()), Settings(method="proximal"))


def test_the_papers_network_with_peaks_is_optimised_for_them_and_keeps_min_share():
    tree = with_peaks(PAPER, lambda: 0)
    result = checked(tree, gap=1e-3).converge(1000)
    best = dfrelay.solve(dfrelay.load(tree), gap=1e-5).upper_bound
    assert result.converged and result.plan.value >= 0.97 * best
    assert best * (1 - 1.1e-3) <= oracle.audit(tree, result.model_dump()) <= best
