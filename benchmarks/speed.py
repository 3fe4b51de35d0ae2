"""The time and memory that `solve` takes."""

import json
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from functools import partial
from pathlib import Path

import cvxpy

import dfrelay
from benchmarks import cases
from benchmarks.networks import field
from dfrelay.files.document import to_yaml
from tests import oracle

_CLARABEL = {
    "Clarabel as it comes": {},
    "Clarabel, tuned": {"min_switch_step_length": 1e-3, "max_step_fraction": 0.9},
}
_GAPS = (1e-3, 2e-4, 1e-4, 1e-5)
_MEASURE = """
import json, sys, time, dfrelay_deploy, dfrelay, dfrelay.rounds
def peak(): return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1024
dfrelay.solve(dfrelay.load("paper"))
before, start = peak(), time.process_time()
result = dfrelay.solve(dfrelay.load(sys.argv[1]))
assert result.converged
print(json.dumps([result.rounds, time.process_time() - start, peak() - before]))
"""


def _best_of_five(actions):
    """Each one's least time, and its answer. They take turns, since a machine's speed wanders."""
    times, answers = defaultdict(list), {}
    for _ in range(5):
        for name, action in actions.items():
            start = time.process_time()
            answers[name] = action()
            times[name].append(time.process_time() - start)
    return {name: (min(times[name]), answers[name]) for name in actions}


def _cvxpy(tree, fixed_shares, options):
    problem = oracle.problem(tree, fixed_shares=fixed_shares)
    try:
        with warnings.catch_warnings(action="ignore"):
            problem.solve(solver=cvxpy.CLARABEL, **options)
    except cvxpy.SolverError:
        return "", "fails"
    return f"{problem.value:.5f}", problem.status


def against_cvxpy():
    """Neither side's time includes reading the file. CVXPY's includes building its problem."""
    tree = cases.tree("field-1000")
    scenario = dfrelay.load(tree)
    yield (
        "field-1000",
        "solver",
        "seconds",
        "objective",
        "outcome",
        "tuned Clarabel's time over this",
    )
    for fixed in (True, False):
        label = "fixed shares" if fixed else "adjusted"
        timed = _best_of_five(
            {name: partial(_cvxpy, tree, fixed, options) for name, options in _CLARABEL.items()}
            | {gap: partial(dfrelay.solve, scenario, fixed_shares=fixed, gap=gap) for gap in _GAPS}
        )
        for solver in _CLARABEL:
            theirs, (value, status) = timed[solver]
            yield label, solver, f"{theirs:.2f}", value, status, ""
        for gap in _GAPS:
            ours, result = timed[gap]
            figures = f"{ours:.2f}", f"{result.value:.5f}", f"bound {result.upper_bound:.5f}"
            yield label, f"`--gap {gap:.0e}`", *figures, f"{theirs / ours:.1f}"


def scaling():
    yield "streams", "rounds", "seconds", "times the last", "MiB", "times the last"
    last = None
    # Short runs are repeated, so that none is timed in just a quick moment of the machine.
    for streams, repeats in ((1000, 10), (10_000, 3), (100_000, 1)):
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "field.yaml")).write_text(to_yaml(field(streams, seed=1)))
            command = [sys.executable, "-c", _MEASURE, path]
            runs = [json.loads(subprocess.check_output(command)) for _ in range(repeats)]
        rounds, seconds, memory = map(statistics.mean, zip(*runs, strict=True))
        growth = [f"{seconds / last[0]:.1f}", f"{memory / last[1]:.1f}"] if last else ["", ""]
        yield f"{streams:,}", rounds, f"{seconds:.1f}", growth[0], f"{memory:.0f}", growth[1]
        last = seconds, memory
