"""The real agents of a mesh in the simulator: rounds, plans, healing and traffic."""

import time
from collections import Counter
from pathlib import Path
from statistics import mean, median

import dfrelay
import dfrelay_deploy
from benchmarks import cases, meshes
from dfrelay.settings import Settings
from dfrelay_deploy.networks.simulation import ControlChannel, Simulation

OBJECTIVES = "sum-rate", "proportional-fair"
_DELAY = 0.02
_MOST_ROUNDS = 3000
LAYOUTS = {
    "building": "building",
    **{name: Path(__file__).with_name("layouts") / f"{name}.yaml" for name in ("site", "campus")},
}


def simulated(scenario, objective="sum-rate", gap=0.01, **channel):
    settings = Settings(objective=objective, gap=gap)
    return Simulation(dfrelay.load(scenario), settings, ControlChannel(**channel))


def _rounds_to_proof(simulation):
    progress = simulation.progress

    def is_over():
        progress.update(simulation.now)
        return progress.proven or progress.rounds > _MOST_ROUNDS

    simulation.run_until(1000, is_over)
    assert progress.proven
    return progress.rounds


def rounds():
    yield "rounds to 1e-2, and the plan over the bound", *OBJECTIVES
    for name, path in cases.MESHES.items():
        results = [simulated(path, each).converge(_MOST_ROUNDS) for each in OBJECTIVES]
        assert all(result.converged for result in results)
        yield name, *(f"{r.rounds}, {r.plan.value / r.upper_bound:.1%}" for r in results)


def cost():
    """What a whole `simulate` sends and takes, from a cold start until its plan has settled."""
    yield "to 1e-2", "objective", "envelopes", "bytes", "processor seconds"
    runs = [(name, path, each, 5) for name, path in LAYOUTS.items() for each in OBJECTIVES]
    runs.append(("wifi-400", cases.MESHES["wifi-400"], "sum-rate", 1))
    for name, path, objective, delay_ms in runs:
        start, options = time.process_time(), {"objective": objective, "delay_ms": delay_ms}
        sent = dfrelay_deploy.simulate(dfrelay.load(path), gap=0.01, **options).traffic
        seconds = time.process_time() - start
        yield name, objective, f"{sent.messages:,}", f"{sent.bytes:,}", f"{seconds:.1f}"


def finer_rounds():
    yield "rounds to 1e-3", *OBJECTIVES
    for name, path in list(cases.MESHES.items())[:-1]:
        yield name, *(_rounds_to_proof(simulated(path, each, 1e-3)) for each in OBJECTIVES)


def under_loss():
    yield "20% loss, 20 ms delay: rounds", *OBJECTIVES
    for name, path in list(cases.MESHES.items())[:-1]:
        runs = (simulated(path, each, loss=0.2, delay=_DELAY) for each in OBJECTIVES)
        results = [each.converge(_MOST_ROUNDS) for each in runs]
        assert all(result.converged for result in results)
        yield name, *(result.rounds for result in results)


def random_meshes(count=40):
    """The agents' plans beside `solve`'s. Half of the meshes have each objective."""
    yield (
        f"{count} random meshes",
        "`solve`: plan over the bound",
        "agents: plan over the bound",
        "`solve` meets every floor",
        "of those, the agents do",
    )
    for name, generate in {"tight floors": meshes.tight, "forwarding": meshes.forwarding}.items():
        pairs = []
        for seed in range(count):
            scenario, objective = dfrelay.load(generate(seed)), OBJECTIVES[seed // 2 % 2]
            both = dfrelay.solve, dfrelay_deploy.simulate
            pairs.append([each(scenario, objective=objective) for each in both])
        parts = [
            sorted(pair[side].plan.value / pair[0].upper_bound for pair in pairs) for side in (0, 1)
        ]
        spans = (f"{each[0]:.0%} to {each[-1]:.0%}, median {median(each):.0%}" for each in parts)
        met = [agents.floors.met for solved, agents in pairs if solved.floors.met]
        yield name, *spans, len(met), sum(met)


def busiest_relay(scenario, result):
    """The node that forwards most on the air, of those that are no stream's end."""
    ends = {
        end for each in scenario.file.streams.values() for end in (each.source, each.destination)
    }
    forwarded = Counter()
    for route in (route for each in result.plan.streams.values() for route in each.routes):
        forwarded.update(dict.fromkeys(set(route.nodes) - ends, route.rate))
    return min(forwarded, key=lambda name: (-forwarded[name], name))


def heal(simulation):
    """Kill the busiest relay. Returns it, and seconds from when that was noticed.

    Those are until each stream that was cut flows again, and until the rest is proven optimal.
    """
    view, agents, streams = (
        simulation.progress.view,
        simulation.agents,
        simulation.scenario.file.streams,
    )
    result = view.result(simulation.now)
    victim = busiest_relay(simulation.scenario, result)
    on_air = {name: each.routes for name, each in result.plan.streams.items() if each.routes}
    cut = {name for name, routes in on_air.items() if all(victim in r.nodes for r in routes)}
    simulation.kill(victim)
    witnesses = [each for each in agents.values() if victim in each.config.peers]
    assert simulation.run_until(
        simulation.now + 10,
        lambda: any(w.neighbours.is_gone(victim, simulation.now) for w in witnesses),
    )
    noticed, flowing, proven = simulation.now, {}, None
    while (proven is None or cut - flowing.keys()) and simulation.now < noticed + 30:
        simulation.run_until(simulation.now + 0.05)
        reports = {name: each.report(simulation.now) for name, each in agents.items()}
        certificate = view.auditor.certify(reports)
        live, solution = certificate.live, certificate.solution
        arriving = live.plan(reports, simulation.scenario.file.slots).rates
        for name, rate in zip(streams, arriving, strict=True):
            if rate and name in cut:
                flowing.setdefault(name, simulation.now - noticed)
        if proven is None and certificate.is_final:
            proven = simulation.now - noticed
            # The new optimum may have nothing for a stream that the old one served.
            cut -= {name for name, rate in zip(streams, solution.rates, strict=True) if not rate}
    return victim, {name: flowing.get(name) for name in cut}, proven


def healing():
    name = "grenoble-mesh" if "grenoble-mesh" in cases.MESHES else "wifi-400"
    yield f"{name}, 20 ms delay", "killed", "streams cut", "the last flows again", "within 1% again"
    for objective in OBJECTIVES:
        simulation = simulated(cases.MESHES[name], objective, delay=_DELAY)
        simulation.converge(_MOST_ROUNDS)
        victim, flowing, proven = heal(simulation)
        yield objective, victim, len(flowing), f"{max(flowing.values()):.1f} s", f"{proven:.1f} s"


def bytes_per_round():
    yield "bytes that a node sends in a round", "mean", "most", "streams that a node hears of"
    for nodes in (100, 400, 1600):
        simulation = simulated(meshes.wifi(nodes, nodes // 5, seed=1), "proportional-fair")
        sent, tick = Counter(), simulation.bundle.roster.timing.tick
        for agent in simulation.agents.values():
            agent.watched.clear()
        simulation.on_frame = lambda name, _, data, sent=sent: sent.update({name: len(data)})
        simulation.run_until(50 * tick)
        roles = {name: each.role for name, each in simulation.agents.items() if each.config.node}
        per_round = [sent[name] / 50 for name in roles]
        heard = mean(len(role.search.told.streams) for role in roles.values())
        yield f"{nodes:,} nodes", round(mean(per_round)), round(max(per_round)), f"{heard:.1f}"
