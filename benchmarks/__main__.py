"""Print the tables of docs/performance.md: all of them, or those that are named."""

import logging
import sys

import dfrelay_deploy  # noqa: F401  It limits BLAS to one thread, as the command does.
from benchmarks import (
    cases,
    control_channel,
    emulation,
    mesh_agents,
    mesh_replay,
    mesh_speed,
    peer,
    processes,
    radios,
    rounds,
    speed,
    starting,
)

TABLES = {
    "rounds": rounds.cold_start,
    "paper": rounds.against_the_paper,
    "range": rounds.over_the_range,
    "drift": rounds.after_drift,
    "peer": peer.against_tvopt,
    "cvxpy": speed.against_cvxpy,
    "scale": speed.scaling,
    "placing": speed.placing,
    "mesh": mesh_speed.against_one_program,
    "mesh-plan": mesh_speed.plan_quality,
    "mesh-scale": mesh_speed.scaling,
    "mesh-rounds": mesh_agents.rounds,
    "mesh-finer": mesh_agents.finer_rounds,
    "mesh-loss": mesh_agents.under_loss,
    "mesh-random": mesh_agents.random_meshes,
    "mesh-healing": mesh_agents.healing,
    "mesh-cost": mesh_agents.cost,
    "mesh-bytes": mesh_agents.bytes_per_round,
    "mesh-replay": mesh_replay.replay,
    "air-udp": emulation.udp,
    "forwarder": emulation.forwarder,
    "start": starting.commands,
    "restart": starting.restarts,
    "round-cost": processes.round_cost,
    "footprint": processes.footprint,
    "mesh-footprint": lambda: processes.footprint(cases.MESHES, "grenoble-mesh"),
    "soak": processes.soak,
    "bytes": control_channel.bytes_per_round,
    "loss": control_channel.under_loss,
    "recovery": control_channel.recovery,
    "plan": radios.plan_quality,
    "replay": radios.replay,
}

logging.disable(logging.WARNING)
if unknown := set(sys.argv[1:]) - TABLES.keys():
    sys.exit(f"there is no table {min(unknown)}; choose from: {' '.join(TABLES)}")
for name in sys.argv[1:] or TABLES:
    print(f"\n## {name}\n")
    for index, row in enumerate(TABLES[name]()):
        print(f"| {' | '.join(map(str, row))} |", flush=True)
        if index == 0:
            print("|" + " --- |" * len(row))
