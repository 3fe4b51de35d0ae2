"""One trial, as the first process of its own namespaces. When it ends, Linux ends all the rest."""

import os
import sys
import threading
import traceback
from contextlib import ExitStack, suppress
from multiprocessing.connection import Connection
from pathlib import Path

from dfrelay.model.scenario import derive
from dfrelay_agents.dataplane.kernel import MissingError
from dfrelay_deploy.emulate.air import Medium
from dfrelay_deploy.emulate.hosts import Hosts
from dfrelay_deploy.emulate.keeping import Keeper
from dfrelay_deploy.emulate.systems import Agents, Babel
from dfrelay_deploy.emulate.tools import Programs
from dfrelay_deploy.emulate.traffic import WARM_UP_SECONDS, TrafficGenerator
from dfrelay_deploy.emulate.trial import NAMES, Entrance, Trial, TrialResult
from dfrelay_deploy.networks import keeper

_KILL_AT_PART = 0.2  # A node is killed this far into the time that is measured.
_HARMLESS_LAG_SECONDS = 0.05  # Slots and TCP both ride out a medium that is this late.


def _run(
    trial: Trial, programs: Programs, folder: Path, user: Connection, cleanup: ExitStack
) -> None:
    scenario, file = derive(trial.file, trial.path), trial.file
    hosts = Hosts(file.nodes)
    air = Medium(programs.medium, file, hosts, folder)
    hosts.switch_on()
    air.start_beacons()
    system: Agents | Babel
    if trial.system == "dfrelay":
        user.send("the agents are making their plan")
        # LD_PRELOAD takes no path with a space or a colon, as a user's cache may have.
        (clock := folder / "clock.so").symlink_to(programs.clock)
        system = Agents(scenario, trial, hosts, air, clock, cleanup)
    else:
        user.send(f"{NAMES[trial.system]} is finding its routes")
        system = Babel(scenario, trial, hosts)
    air.set_moving(trial.survey)

    if trial.seconds:
        user.send(
            f"{NAMES[trial.system]} carries {trial.protocol.upper()}: "
            f"{WARM_UP_SECONDS:g} s to warm up, and {trial.seconds:g} s that count"
        )
        user.send(_measure(trial, scenario.name, hosts, air, system))
    if trial.keep:
        commands = {name: hosts.entrance(name) for name in file.nodes}
        untold = [] if trial.seconds else system.warnings
        kept = system.bundle or folder
        keeper.serve(kept, Keeper(trial, hosts, air, system, user.send).handle)
        user.send(Entrance(commands, kept, system.converged, untold))
        air.wait()


def _measure(
    trial: Trial, name: str, hosts: Hosts, air: Medium, system: Agents | Babel
) -> TrialResult:
    # On a busy machine our own sockets would overflow, and that would pass for loss on the air.
    with suppress(PermissionError):
        os.sched_setscheduler(0, os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, os.sched_param(1))
    traffic = TrafficGenerator(trial.file, hosts, trial.protocol, system.mbps, trial.seconds)
    traffic.run_until(traffic.start)
    air.read()
    if trial.victim:
        traffic.run_until(traffic.start + _KILL_AT_PART * trial.seconds)
        hosts.switch_off(trial.victim)
        system.kill(trial.victim)
    traffic.run_until(traffic.stop)
    readings, measured = air.read(), traffic.finish()
    for stream, figures in measured.items() if trial.system == "dfrelay" else ():
        figures.promised_mbps = system.mbps[stream]
    warnings = system.warnings + ([] if trial.victim else system.problems())
    if readings.lag > _HARMLESS_LAG_SECONDS or readings.missed:
        missed = f" and missed {readings.missed} frames" * bool(readings.missed)
        warnings.append(
            f"the emulator fell {1000 * readings.lag:.0f} ms behind real time{missed}, so these "
            "figures may be too low; close other programs, or emulate fewer nodes"
        )
    return TrialResult(
        name=name,
        system=trial.system,
        radio=trial.radio if trial.system == "dfrelay" else None,
        traffic=trial.protocol,
        seconds=trial.seconds,
        converged=system.converged,
        measured=measured,
        total_mbps=sum(each.goodput_mbps for each in measured.values()),
        radiated_mw=1000 * readings.joules / trial.seconds,
        lag_ms=1000 * readings.lag,
        warnings=warnings,
    )


def _end_with(user: Connection) -> None:
    with suppress(EOFError, OSError):
        user.recv()
    os._exit(0)


def main() -> None:
    user = Connection(int(sys.argv[1]))
    trial, programs, folder = user.recv()
    threading.Thread(target=_end_with, args=(user,), daemon=True).start()
    cleanup = ExitStack()  # Never unwound: ending is quicker, and cannot miss anything.
    try:
        _run(trial, programs, folder, user, cleanup)
    except (OSError, MissingError) as error:
        user.send(OSError(str(error)))
    except Exception:
        traceback.print_exc()
    else:
        user.send(None)
    os._exit(0)


if __name__ == "__main__":
    main()
