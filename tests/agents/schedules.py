"""Seeded schedules of everything that can go wrong at once."""

import random
from functools import partial

import dfrelay
from benchmarks.networks import field
from dfrelay.settings import Settings
from dfrelay_deploy.simulation import ControlChannel, Fault, Simulation
from tests import oracle
from tests.agents.safety import SafetyCheck

CHAIN = [["c1", "c2"], ["c2", "c3"]]


def survive(seed):
    """Play one schedule with the safety check on, and then see the optimum come back."""
    chance = random.Random(seed)
    paper = oracle.example("paper") | {"slots": chance.choice([20, 100, 1000])}
    scenario = chance.choice([paper, paper | {"exclusive": CHAIN}, field(12, seed)])
    settings = Settings(
        objective=chance.choice(["sum-rate", "sum-rate", "proportional-fair"]),
        fixed_shares=chance.random() < 0.15,
        gap=3e-3,
    )
    channel = ControlChannel(
        loss=chance.choice([0, 0.1, 0.3]),
        delay=chance.choice([0.005, 0.02, 0.1]),
        jitter=chance.choice([0, 0.05, 0.5]),
        duplication=chance.choice([0, 0.2]),
    )
    simulation = Simulation(dfrelay.load(scenario), settings, channel, seed=seed)
    safety, names = SafetyCheck(simulation), list(simulation.agents)
    keepers = [name for name in names if name.startswith("c")]

    def fault():
        victims = chance.choice(
            [names, *[chance.sample(each, chance.randint(1, 2)) for each in (names, keepers)]]
        )
        start = chance.uniform(0, 5)
        return Fault(frozenset(victims), start, start + chance.choice([0.01, 0.3, 2, 7]))

    def lose_state(name):
        if name not in simulation.agents:
            simulation.stores[name].grant = None

    crashes = [fault() for _ in range(chance.randint(1, 5))]
    simulation.schedule(crashes, [fault() for _ in range(chance.randint(0, 2))])
    for crash in crashes:
        if chance.random() < 0.3:
            simulation.at(crash.start + 0.005, partial(lose_state, min(crash.names)))

    result = simulation.converge(max_rounds=1500)
    while result.network.silent and simulation.now < 100:
        result = simulation.converge(max_rounds=1500)
    assert result.converged and result.network.bound_holds
    assert oracle.audit(scenario, result.model_dump()) >= result.upper_bound * (1 - 3e-3)
    assert simulation.run_until(simulation.now + 60, lambda: safety.most_on_air > 1)
    return simulation
