"""The real agents in the simulator: traffic, loss and recovery."""

from statistics import median

import dfrelay
from benchmarks import cases
from benchmarks.networks import field
from dfrelay.settings import Settings
from dfrelay_deploy.simulation import ControlChannel, Simulation

_DELAY = 0.02
_SEEDS = range(5)


def bytes_per_round():
    yield "bytes sent by an agent in a round", "60 streams", "250 streams", "1,000 streams"
    for method in ("balance", "proximal"):
        row = []
        for streams in (60, 250, 1000):
            simulation = Simulation(dfrelay.load(field(streams, seed=1)), Settings(method=method))
            first = simulation.converge(max_rounds=3)
            last = simulation.converge(max_rounds=6)
            sent = last.traffic.bytes - first.traffic.bytes
            row.append(round(sent / (last.rounds - first.rounds) / len(simulation.agents)))
        yield method, *row


def under_loss():
    yield "20 ms delay", "lossless: rounds, seconds", "30% loss: rounds, seconds"
    for name in list(cases.PATHS)[:2]:
        scenario = dfrelay.load(cases.PATHS[name])
        for method in ("balance", "proximal"):
            row = []
            for loss, seeds in ((0, [0]), (0.3, _SEEDS[:3])):
                channel, settings = ControlChannel(loss, _DELAY), Settings(method=method)
                results = [
                    Simulation(scenario, settings, channel, seed=s).converge(3000) for s in seeds
                ]
                assert all(result.converged for result in results)
                seconds = median(result.traffic.virtual_seconds for result in results)
                row.append(f"{median(result.rounds for result in results)}, {seconds:.1f}")
            yield f"{name}, {method}", *row


def _seconds_to_optimum(simulation, silent):
    survey, start = simulation.progress.survey, simulation.now
    while True:
        simulation.run_until(simulation.now + 0.1)
        result = survey.result(simulation.now)
        if result.converged and set(result.network.silent) == set(silent):
            return simulation.now - start


def recovery():
    yield (
        "paper, 20 ms delay: median seconds",
        "to the optimum of the rest",
        "back, after a restart",
    )
    for victim in ("r1", "u1", "c1", "coordinator"):
        gone, back = [], []
        for seed in _SEEDS:
            channel = ControlChannel(delay=_DELAY, jitter=0.002)
            simulation = Simulation(dfrelay.load("paper"), Settings(), channel, seed=seed)
            simulation.run_until(10 + seed / len(_SEEDS))
            simulation.kill(victim)
            gone.append(_seconds_to_optimum(simulation, [victim]))
            simulation.run_until(simulation.now + 10)
            simulation.start(victim)
            back.append(_seconds_to_optimum(simulation, []))
        yield victim, f"{median(gone):.1f}", f"{median(back):.1f}"
