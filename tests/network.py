"""A bundle whose agents run as real processes."""

import json
import subprocess
from contextlib import contextmanager

import yaml

from tests import mesh_oracle, oracle
from tests.support import DFRELAY, dfrelay, wait_for


class RunningBundle:
    def __init__(self, folder, scenario, *flags):
        self.root, self.folder, self.processes = folder, folder / "bundle", {}
        self.prefix = lambda name: ()
        """What goes before the command of an agent, or of the operator."""
        dfrelay("bundle", self.written(scenario), "--out", self.folder, *flags)

    @property
    def names(self):
        return sorted(path.stem for path in (self.folder / "agents").iterdir())

    def file(self, name):
        return self.folder / "agents" / f"{name}.yaml"

    def config(self, name):
        return yaml.safe_load(self.file(name).read_text())

    def written(self, scenario):
        if not isinstance(scenario, dict):
            return scenario
        (path := self.root / "scenario.json").write_text(json.dumps(scenario))
        return path

    def start(self, *names, env=None):
        for name in names:
            with (self.root / f"{name}.log").open("a") as log:
                command = [*self.prefix(name), *DFRELAY, "agent", self.file(name)]
                self.processes[name] = subprocess.Popen(command, stderr=log, env=env)

    def kill(self, *names):
        for name in names:
            self.processes[name].kill()
        for name in names:
            self.processes.pop(name).wait()

    def log(self, name):
        return (self.root / f"{name}.log").read_text()

    def status(self, wait=90, expect=0):
        arguments = "status", self.folder, "--json", "-", "--wait", wait
        return json.loads(dfrelay(*arguments, expect=expect, prefix=self.prefix("operator")).stdout)

    def status_when(self, condition, timeout=90):
        """The first status, converged or not, that meets the condition."""

        def met():
            result = self.status(0, expect=None)
            # Shown if the condition is never met.
            print({key: result[key] for key in ("converged", "gap", "upper_bound", "warnings")})
            print(result["plan"]["value"], result["network"]["silent"], result["network"]["stale"])
            return condition(result) and result

        return wait_for(met, timeout)

    def apply(self, scenario, expect=0):
        return dfrelay("apply", self.written(scenario), self.folder, expect=expect)


@contextmanager
def network(folder, scenario, *flags):
    made = RunningBundle(folder, scenario, *flags)
    try:
        yield made
    finally:
        started = list(made.processes)
        made.kill(*started)
        for name in started:
            assert "Traceback" not in made.log(name), made.log(name)


def small():
    """Two cells that share a relay: five agents and a coordinator."""
    return {
        "noise_dbm": 0,
        "min_share": 0.01,
        "path_loss": {"exponent": 4, "gain_at_1m_db": 0},
        "nodes": {
            "a": {"role": "user", "power_dbm": 25, "position": [0, 0]},
            "b": {"role": "user", "power_dbm": 22, "position": [5, 0]},
            "r": {"role": "relay", "power_dbm": 25, "position": [2, 1]},
        },
        "streams": {
            "ab": {"source": "a", "destination": "b", "control": "c1", "relays": ["r"]},
            "ba": {"source": "b", "destination": "a", "control": "c2", "relays": ["r"]},
        },
        "controls": {"c1": {"share": 0.2}, "c2": {"share": 0.8}},
        "exclusive": [["c1", "c2"]],
    }


def assert_optimal(scenario, result, **problem):
    assert result["converged"]
    value, optimum = oracle.audit(scenario, result), oracle.optimum(scenario, **problem)
    assert optimum * (1 - 1e-3) <= value <= optimum * (1 + 1e-5)


def assert_mesh_optimal(tree, result):
    mesh_oracle.audit(tree, result)
    assert result["converged"] and result["value"] >= 0.99 * mesh_oracle.optimum(tree)
    assert result["plan"]["value"] >= 0.9 * result["value"]


def ladder(**changes):
    """Two rows of Wi-Fi relays between a and z, so that each has another beside it."""
    places = {
        "a": (0, 0),
        "p": (35, 12),
        "q": (35, -14),
        "r": (70, 12),
        "s": (70, -14),
        "z": (105, 0),
    }
    cells = dict(zip(places, ["c1", "c1", "c2", "c2", "c3", "c3"], strict=True))
    return {
        "format": 2,
        "name": "ladder",
        "bandwidth_mhz": 20,
        "noise_dbm": -91,
        "margin_db": 3,
        "modem": {"rates": [{"snr_db": 4, "mbps": 6}, {"snr_db": 9, "mbps": 18}]},
        "multi_hop": True,
        "min_share": 0,
        "path_loss": {"exponent": 3.3, "gain_at_1m_db": -40},
        "nodes": {
            name: {"role": "both", "peak_dbm": 15, "position": list(place), "control": cells[name]}
            for name, place in places.items()
        },
        "streams": {
            "out": {"source": "a", "destination": "z"},
            "back": {"source": "z", "destination": "a", "min_mbps": 0.5, "max_mbps": 1},
        },
        "controls": {name: {"share": 0.33} for name in ("c1", "c2", "c3")},
        "exclusive": [["c1", "c2", "c3"]],
    } | changes
