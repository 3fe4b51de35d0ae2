"""Preparing and operating a network: `check`, `bundle`, `agent`, `status`, `apply`."""

import logging
import shlex
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import dfrelay
from dfrelay.errors import InputError, listed
from dfrelay_agents.runtime.supervision import SUPERVISED
from dfrelay_deploy.bundle import protection
from dfrelay_deploy.cli.commands import options
from dfrelay_deploy.terminal import say, start_log, warn

if TYPE_CHECKING:
    from dfrelay.settings import Settings
    from dfrelay_agents.files.config import AgentConfig


def check(file: options.ScenarioArgument) -> None:
    """Validate a scenario and describe its network."""
    from dfrelay_deploy.bundle import bundle as bundles
    from dfrelay_deploy.cli.check import describe_scenario, warnings_about

    scenario = dfrelay.load(file)
    bundles.check_radios(scenario)
    for line in describe_scenario(scenario):
        say(line)
    warn(*warnings_about(scenario))


@options.with_settings
def bundle(
    file: options.ScenarioArgument,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Keys that are already there are kept.")],
    settings: "Settings",
    host: options.HostOptions = None,
    first_port: Annotated[
        int | None,
        typer.Option(
            min=1, max=65535, help="Else 7400 on named hosts, and free ports on loopback."
        ),
    ] = None,
    heartbeat: options.Heartbeat = 1.0,
    insecure: options.Insecure = False,
) -> None:
    """Write one file for each agent, and one for the operator's tools."""
    from dfrelay_agents.files.config import Timing
    from dfrelay_coordinator.observe.roster import Addressing
    from dfrelay_deploy.bundle import bundle as bundles
    from dfrelay_deploy.released import carried_over

    scenario = dfrelay.load(file)
    protection.check_bundle(out, scenario)
    previous = bundles.Bundle.read_if_any(out)
    scenario = carried_over(scenario, previous.roster if previous else None)
    first_port = first_port or (previous.roster.addressing.first_port if previous else None)
    built = bundles.build(
        scenario,
        settings,
        addressing=Addressing(hosts=options.parse_hosts(host), first_port=first_port),
        timing=Timing.with_heartbeat(heartbeat),
        secure=not insecure,
        previous=previous,
    )
    built.write(out)
    warn(*scenario.warnings)
    say(f"wrote {len(built.configs)} agents: {listed(built.configs)}")
    if previous and previous.configs != built.configs:
        say("running agents keep their old files, so restart them, or next time use apply")
    say(f"start each with: dfrelay agent {shlex.quote(str(bundles.agent_file(out, 'NAME')))}")


def agent(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="DIR/agents/NAME.yaml of a bundle.")],
    health_file: Annotated[
        Path | None, typer.Option(help="Rewrite this file every second while a neighbour is heard.")
    ] = None,
    supervised: Annotated[
        bool, typer.Option("--supervised", hidden=True, envvar=SUPERVISED)
    ] = False,
) -> None:
    """Run one agent, whatever its role, until it is signalled."""
    from dfrelay_agents.files.config import read_config
    from dfrelay_agents.runtime.loop import serve

    config = read_config(file)
    if health_file:
        protection.check_file(health_file, _files_of_agent(file, config))
    start_log(config.name, logging.WARNING if supervised else logging.INFO)
    # Under `run`, standard input is a pipe that closes when `run` ends, however it ends.
    serve(file, config, health_file, sys.stdin.fileno() if supervised else None)


def _files_of_agent(file: Path, config: "AgentConfig") -> list[Path]:
    from dfrelay_agents.files.store import FileStore

    radio_files = protection.radio_files(config.radio, file.parent)
    return [file, FileStore(file).state_file, *radio_files]


def _files_of_network(folder: Path) -> set[Path]:
    """The files that a bundle names, which may lie outside it. A damaged file names none."""
    from dfrelay_agents.files.config import read_config
    from dfrelay_coordinator.observe.roster import read_roster
    from dfrelay_deploy.bundle.bundle import agent_file
    from dfrelay_deploy.cluster.record import read_record

    files: set[Path] = set()
    for name, node in read_roster(folder).scenario.nodes.items():
        if node.radio:
            file = agent_file(folder, name)
            with suppress(InputError):
                files.update(_files_of_agent(file, read_config(file)))
    with suppress(InputError):
        files.add(read_record(folder).inventory)
    return files


def status(
    folder: options.BundleArgument,
    wait: Annotated[
        float, typer.Option(metavar="SECONDS", min=0, help="Wait this long for convergence.")
    ] = 0.0,
    via: options.Via = None,
    json: options.JsonFile = None,
    report: options.ReportFile = None,
) -> None:
    """Ask the running network for its allocation, and name the agents that do not answer."""
    from dfrelay_coordinator.observe.status import ask
    from dfrelay_deploy.cli.output import Output

    output = Output(json, report, inputs=_files_of_network(folder) if json or report else ())
    scenario, result = ask(folder, wait, via=via)
    output.deliver(scenario, result)
    raise typer.Exit(0 if result.converged and result.network and result.network.bound_holds else 1)


def apply(
    file: options.ScenarioArgument,
    folder: options.BundleArgument,
    host: options.HostOptions = None,
    via: options.Via = None,
) -> None:
    """Move the running network, and its bundle, to an edited scenario."""
    import asyncio

    from dfrelay_deploy import Network
    from dfrelay_deploy.bundle import bundle as bundles

    scenario, hosts = dfrelay.load(file), options.parse_hosts(host)
    outcome = asyncio.run(Network(folder, via=via).apply(scenario, hosts=hosts))
    warn(*scenario.warnings)
    say(f"told: {', '.join(outcome.told) or 'nobody'}")
    for name in outcome.to_start:
        path = shlex.quote(str(bundles.agent_file(folder, name)))
        say(f"start the new agent {name}: dfrelay agent {path}")
    if outcome.new_hosts:
        say("the emulator has started:", *outcome.new_hosts)
    if outcome.to_stop:
        say(f"no longer needed, so stop: {', '.join(outcome.to_stop)}")
    for name, why in outcome.unreached.items():
        warn(f"could not reach {name}: {why}; apply again when it is back")
    if outcome.growth_withheld:
        warn("no share has grown, since what is given up may still be on the air; apply again")
    raise typer.Exit(1 if outcome.unreached else 0)
