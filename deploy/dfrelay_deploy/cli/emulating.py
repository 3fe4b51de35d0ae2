"""`dfrelay emulate` from start to finish, as its user sees it."""

import shlex
from collections.abc import Iterator, Sequence

from dfrelay.model.addresses import addresses
from dfrelay_agents.runtime.stopping import StopRequest
from dfrelay_deploy.cli.output import Output, write
from dfrelay_deploy.cli.summary import plain_console
from dfrelay_deploy.cli.tables import empty_table, figure, percent
from dfrelay_deploy.emulate import tools
from dfrelay_deploy.emulate.lab import Lab, running
from dfrelay_deploy.emulate.trial import NAMES, Entrance, Trial, TrialResult, node_lines
from dfrelay_deploy.terminal import tell, warn

_BASELINE_FIELDS = {"babel": "baseline", "babel-tuned": "tuned_baseline"}


def emulate(trials: Sequence[Trial], output: Output) -> int:
    """Returns the exit status. Earlier trials are the baselines of the last."""
    with_babel = any(trial.system != "dfrelay" for trial in trials)
    programs = tools.prepare(with_babel=with_babel)
    baselines: dict[str, TrialResult] = {}
    is_done, converged = False, True
    with StopRequest() as stop:
        for trial in trials:
            if stop.is_made():
                break
            with running(trial, programs) as lab:
                for event in lab.events(stop.is_made):
                    if isinstance(event, str):
                        tell(event)
                    elif isinstance(event, TrialResult):
                        converged &= event.converged
                        if is_done := trial is trials[-1]:
                            _deliver(trial, event.model_copy(update=baselines), output)
                        else:
                            baselines[_BASELINE_FIELDS[trial.system]] = event
                    else:
                        is_done, converged = True, converged and event.converged
                        _keep(trial, event, lab, stop)
    return 0 if is_done and converged else 1


def _deliver(trial: Trial, outcome: TrialResult, output: Output) -> None:
    if output.json:
        write(output.json, outcome.model_dump_json(indent=1) + "\n")
    outcomes = [outcome, *filter(None, [outcome.baseline, outcome.tuned_baseline])]
    if not output.has_stdout:
        _show(trial, outcomes)
    for each in outcomes:
        for line in each.warnings:
            warn(f"{NAMES[each.system]}: {line}" if outcome.baseline else line)


def _show(trial: Trial, outcomes: list[TrialResult]) -> None:
    headings = "stream", "system", "floor", "promised", "delivered", "delay, ms"
    last = "longest pause, s" if trial.victim else "loss" if trial.protocol == "udp" else None
    table = empty_table(*headings, *filter(None, [last]))
    for name, stream in trial.file.streams.items():
        for outcome in outcomes:
            each = outcome.measured[name]
            is_short = each.goodput_mbps < (stream.min_mbps or 0)
            extra = figure(each.longest_pause_s, 2) if trial.victim else percent(each.loss)
            table.add_row(
                name * (outcome is outcomes[0]),
                NAMES[outcome.system],
                f"{stream.min_mbps:g}{' missed' * is_short}" if stream.min_mbps else "",
                figure(each.promised_mbps),
                figure(each.goodput_mbps),
                "" if each.delay_ms is None else f"{each.delay_ms:.0f}",
                *[extra] * bool(last),
            )
    console = plain_console()
    console.print(table)
    for line in _totals(trial, outcomes):
        console.print(line)


def _totals(trial: Trial, outcomes: list[TrialResult]) -> Iterator[str]:
    floors = {name: s.min_mbps for name, s in trial.file.streams.items() if s.min_mbps}
    width = max(len(NAMES[each.system]) for each in outcomes)
    for each in outcomes:
        met = sum(each.measured[name].goodput_mbps >= floor for name, floor in floors.items())
        verdict = f", {met} of {len(floors)} floors met" * bool(floors)
        energy = f", or {each.radiated_mw / each.total_mbps:.3g} mJ/Mbit" if each.total_mbps else ""
        yield (
            f"{NAMES[each.system]:<{width}}  {each.total_mbps:.3g} Mbit/s of "
            f"{each.traffic.upper()} in all{verdict}; {each.radiated_mw:.3g} mW radiated{energy}"
        )
    for baseline in outcomes[1:]:
        if baseline.total_mbps:
            ratio = outcomes[0].total_mbps / baseline.total_mbps
            yield f"dfrelay delivered {ratio:.2f} times as much as {NAMES[baseline.system]}"


def _keep(trial: Trial, entrance: Entrance, lab: Lab, stop: StopRequest) -> None:
    warn(*entrance.warnings)
    file, folder = trial.file, shlex.quote(str(entrance.folder))
    tell("The network is up until Ctrl-C. To run a program on a node, put this before it:")
    for line in node_lines(file, entrance.commands):
        tell(line)
    stream = next(iter(file.streams.values()), None)
    a, b = (stream.source, stream.destination) if stream else list(file.nodes)[:2]
    tell(f"To change the air: dfrelay air fade {folder} {a} --db 10 --seconds 5")
    tell("It can also restore, drop, move, stop and start: see dfrelay air --help")
    tell(f"try: {shlex.join(entrance.commands[a])} ping {addresses(file)[b]}")
    if trial.system != "dfrelay":
        while not stop.is_made():
            _pass_on(lab, 0.2)
        return
    from dfrelay_coordinator.monitor.live import serve

    with serve(entrance.folder) as monitor:
        tell(f"try: dfrelay status {folder}")
        tell(f"monitor: {monitor.url}")
        while not stop.is_made():
            monitor.refresh(stop.is_made)
            _pass_on(lab, 0)


def _pass_on(lab: Lab, timeout: float) -> None:
    for line in lab.lines(timeout):
        tell(line)
