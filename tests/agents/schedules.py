"""Seeded schedules of everything that can go wrong at once.

`python -m tests.agents.schedules COUNT PROTOCOL` plays that many, on all processors. PROTOCOL is 1,
2, or `air` for those of tests/agents/air/schedules.py.
"""

import json
import logging
import random
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial

import dfrelay
from benchmarks.networks import field
from dfrelay.settings import Settings
from dfrelay_deploy.networks.simulation import ControlChannel, Fault, Simulation
from tests import mesh_oracle, oracle
from tests.agents.air.schedules import survive_on_air
from tests.agents.dataplane.virtual import VirtualMesh
from tests.agents.safety import SafetyCheck
from tests.network import ladder, small

CHAIN = [["c1", "c2"], ["c2", "c3"]]
"""On the paper's network, this leaves c1 and c3 with radios in common and no group."""
# The longest timer is the 8 s for which a starting agent waits.
LONGEST_DELAY = 12
SLOWEST_CLOCK = 0.99
_BURSTS = 10


def with_peaks(scenario, above_budget):
    nodes = {
        name: node | {"peak_dbm": node["power_dbm"] + above_budget()}
        for name, node in scenario["nodes"].items()
    }
    return scenario | {"nodes": nodes}


def network_for(chance, seed):
    """Small networks are quick, and their few agents meet each other's faults more often."""
    paper = oracle.example("paper")
    pair = [small(), small() | {"exclusive": []}]
    larger = [paper, paper | {"exclusive": CHAIN}, field(12, seed)]
    scenario = chance.choice(larger if seed % 8 == 0 else pair)
    scenario |= {"slots": chance.choice([20, 100, 1000])}
    return with_peaks(scenario, lambda: chance.choice([0, 3])) if seed % 3 == 0 else scenario


def mesh_for(chance, seed):
    """With `exclusive` a chain or empty, cells that share radios must sort that out themselves."""
    if chance.random() < 0.2:
        return with_peaks(small(), lambda: 3) | {"exclusive": chance.choice([[], [["c1", "c2"]]])}
    scenario = ladder(exclusive=chance.choice([[["c1", "c2", "c3"]], CHAIN]))
    for node in chance.sample(list(scenario["nodes"].values()), 2):
        node["power_dbm"] = 5
    scenario |= {"slots": chance.choice([100, 1000])}
    return scenario | {"forwarding": True} if seed % 4 == 0 else scenario


def scheduled(seed, protocol):
    """A scenario, its simulation with the faults still to come, and when the last of them ends."""
    chance = random.Random(seed)
    scenario = network_for(chance, seed) if protocol == 1 else mesh_for(chance, seed)
    settings = Settings(
        objective=chance.choice(["sum-rate", "sum-rate", "proportional-fair"]),
        fixed_shares=chance.random() < 0.15,
        gap=3e-3 if protocol == 1 else 1e-2,
    )
    channel = ControlChannel(
        loss=chance.choice([0, 0.1, 0.3]),
        delay=chance.choice([0.005, 0.02, 0.1]),
        jitter=chance.choice([0, 0.05, 0.5]),
        duplication=chance.choice([0, 0.2]),
        straggling=chance.choice([0, 0.05, 0.3]),
        longest_delay=LONGEST_DELAY,
    )
    simulation = (VirtualMesh if "forwarding" in scenario else Simulation)(
        dfrelay.load(scenario),
        settings,
        channel,
        seed=seed,
        clock_rate=lambda _: chance.choice([SLOWEST_CLOCK, 1]),
        protocol=protocol,
    )
    names = list(simulation.agents)
    keepers = [name for name in names if name.startswith("c")]

    def fault(lengths, **direction):
        victims = chance.choice(
            [
                names,
                *[
                    chance.sample(each, min(chance.randint(1, 2), len(each)))
                    for each in (names, keepers)
                ],
            ]
        )
        start = chance.uniform(0, 5)
        return Fault(frozenset(victims), start, start + chance.choice(lengths), **direction)

    def lose_state(name):
        if name not in simulation.agents:
            simulation.stores[name].grant = None

    crashes = [fault([0.001, 0.01, 0.3, 2, 7]) for _ in range(chance.randint(1, 5))]
    directions = [{}, {"can_send": True}, {"can_hear": True}]
    cuts = [
        fault([0.3, 2, 7, 11], **chance.choice(directions)) for _ in range(chance.randint(0, 3))
    ]
    simulation.schedule(crashes, cuts)
    for crash in crashes:
        if chance.random() < 0.3:
            simulation.at(crash.start + 0.0005, partial(lose_state, min(crash.names)))
    if "forwarding" in scenario:
        send_bursts(simulation, chance)
    return scenario, simulation, max(each.stop for each in crashes + cuts)


def send_bursts(mesh, chance):
    """Traffic that comes and goes, so that slots are lent while faults strike."""
    ends = [(each.source, each.destination) for each in mesh.scenario.file.streams.values()]
    for _ in range(_BURSTS):
        pair = chance.choice([chance.choice(ends), chance.sample(sorted(mesh.address), 2)])
        burst = partial(mesh.stream, *pair, chance.choice([0.3, 3]), chance.choice([0.1, 0.6]))
        mesh.at(chance.uniform(0.5, 12), burst)


def reaches_everyone(mesh):
    return all(
        len(each.table.next_hops) == len(mesh.address) - 1 for each in mesh.forwarders.values()
    )


def survive(seed, protocol=1):
    """Play one schedule with the safety check on, and then see the optimum come back."""
    scenario, simulation, calm_at = scheduled(seed, protocol)
    settings, channel = simulation.bundle.roster.settings, simulation.channel
    safety = SafetyCheck(simulation)
    simulation.run_until(calm_at)
    simulation.channel = replace(channel, straggling=0)
    hold = simulation.now + LONGEST_DELAY * bool(channel.straggling)
    result = simulation.converge(max_rounds=1500, hold=hold)
    while result.network.silent and simulation.now < 100:
        result = simulation.converge(max_rounds=1500)
    assert result.network.bound_holds and result.gap <= settings.gap
    if protocol == 1:
        assert result.converged
        assert oracle.audit(scenario, result.model_dump()) >= result.upper_bound * (1 - 3e-3)
    else:
        if "forwarding" not in scenario:  # The oracle knows no packet headers.
            tree = json.loads(result.to_json())
            mesh_oracle.audit(scenario, tree, fixed_shares=settings.fixed_shares)
        # The bound counts neither cells that take turns at a radio, nor the power of replies.
        least = 0.8 if len(scenario["exclusive"]) == 1 and "forwarding" not in scenario else 0.2
        view, give_up = simulation.progress.view, simulation.now + 120
        while not (result.converged and result.plan.value >= least * result.value):
            assert simulation.now < give_up, result.warnings
            simulation.run_until(simulation.now + 1)
            result = view.result(simulation.now)
    assert simulation.run_until(simulation.now + 60, lambda: safety.most_on_air > 0)
    if "forwarding" in scenario:
        assert simulation.run_until(simulation.now + 60, partial(reaches_everyone, simulation))
    return simulation


def failure(seed, protocol):
    logging.disable(logging.WARNING)
    try:
        survive_on_air(seed) if protocol == "air" else survive(seed, int(protocol))
    except Exception as error:
        print(f"schedule {seed} in protocol {protocol}: {error!r}", flush=True)
        return True
    return False


if __name__ == "__main__":
    count, protocol = int(sys.argv[1]), sys.argv[2]
    with ProcessPoolExecutor() as pool:
        failed = sum(pool.map(partial(failure, protocol=protocol), range(count), chunksize=10))
    print(f"{count - failed} passed, {failed} failed")
    sys.exit(bool(failed))
