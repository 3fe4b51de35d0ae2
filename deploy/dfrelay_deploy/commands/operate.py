"""Preparing and operating a network: `check`, `bundle`, `agent`, `status` and `apply`."""

import logging
import shlex
import sys
from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

import dfrelay
from dfrelay.errors import some
from dfrelay.settings import Settings
from dfrelay_deploy.commands.options import (
    BundleArgument,
    Heartbeat,
    Hosts,
    Insecure,
    JsonFile,
    ReportFile,
    ScenarioArgument,
    parse_hosts,
    timing_for,
    with_settings,
)


def check(file: ScenarioArgument) -> None:
    """Validate a scenario and describe its network."""
    from dfrelay_deploy import bundle as bundles
    from dfrelay_deploy.output import warn

    scenario = dfrelay.load(file)
    bundles.check_radios(scenario)
    roles = Counter(bundles.roles(scenario, Settings(fixed_shares=True)).values())
    relayed = sum(link.relay is not None for link in scenario.links)
    print(f"{scenario.name}: valid")
    print(f"streams    {len(scenario.file.streams)}")
    print(f"links      {len(scenario.links) - relayed} direct, {relayed} relayed")
    counts = f"{roles['source']} source, {roles['relay']} relay, {roles['control']} control"
    print(f"agents     {counts}, and the coordinator unless --fixed-shares")
    print(f"shares     {some(f'{name} {share:.4g}' for name, share in scenario.shares.items())}")
    print(f"exclusive  {some((f'[{some(group)}]' for group in scenario.groups), 4) or 'none'}")
    for line in scenario.warnings + scenario.slot_collisions():
        warn(line)


@with_settings
def bundle(
    file: ScenarioArgument,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Keys that are already there are kept.")],
    settings: Settings,
    host: Hosts = None,
    first_port: Annotated[
        int | None,
        typer.Option(
            min=1, max=65535, help="Else 7400 on named hosts, and free ports on loopback."
        ),
    ] = None,
    heartbeat: Heartbeat = 1.0,
    insecure: Insecure = False,
) -> None:
    """Write one file for each agent, and one for the operator's tools."""
    from dfrelay_coordinator.roster import Addressing
    from dfrelay_deploy import bundle as bundles
    from dfrelay_deploy.output import warn

    scenario, previous = dfrelay.load(file), bundles.Bundle.read_if_any(out)
    first_port = first_port or (previous.roster.addressing.first_port if previous else None)
    built = bundles.build(
        scenario,
        settings,
        addressing=Addressing(hosts=parse_hosts(host), first_port=first_port),
        timing=timing_for(heartbeat),
        secure=not insecure,
        previous=previous,
    )
    built.write(out)
    for line in scenario.warnings:
        warn(line)
    print(f"wrote {len(built.configs)} agents: {some(built.configs)}")
    if previous and previous.configs != built.configs:
        print("running agents keep their old files, so restart them, or next time use apply")
    print(f"start each with: dfrelay agent {shlex.quote(str(bundles.agent_file(out, 'NAME')))}")


def agent(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="DIR/agents/NAME.yaml of a bundle.")],
    health_file: Annotated[
        Path | None, typer.Option(help="Rewrite this file every second while a neighbour is heard.")
    ] = None,
    supervised: Annotated[bool, typer.Option("--supervised", hidden=True)] = False,
) -> None:
    """Run one agent, whatever its role, until it is signalled."""
    from dfrelay_agents.config import read_config
    from dfrelay_agents.runtime import serve
    from dfrelay_deploy.roles import roles_for

    config = read_config(file)
    logging.basicConfig(
        level=logging.WARNING if supervised else logging.INFO,
        format=f"%(asctime)s {config.name.replace('%', '%%')}: %(message)s",
    )
    # Under `run`, standard input is a pipe that closes when `run` ends, however it ends.
    serve(file, config, roles_for(config), health_file, sys.stdin.fileno() if supervised else None)


def status(
    folder: BundleArgument,
    wait: Annotated[
        float, typer.Option(metavar="SECONDS", min=0, help="Wait this long for convergence.")
    ] = 0.0,
    json: JsonFile = None,
    report: ReportFile = None,
) -> None:
    """Ask the running network for its allocation, and name the agents that do not answer."""
    from dfrelay_coordinator.status import ask
    from dfrelay_deploy.output import Output

    output = Output(json, report)
    scenario, result = ask(folder, wait)
    output.deliver(scenario, result)
    raise typer.Exit(0 if result.converged and result.network and result.network.bound_holds else 1)


def apply(file: ScenarioArgument, folder: BundleArgument, host: Hosts = None) -> None:
    """Move the running network, and its bundle, to an edited scenario."""
    from dfrelay_deploy import bundle as bundles
    from dfrelay_deploy import change
    from dfrelay_deploy.output import warn

    scenario = dfrelay.load(file)
    outcome = change.apply(scenario, folder, parse_hosts(host))
    for line in scenario.warnings:
        warn(line)
    print(f"told: {', '.join(outcome.told) or 'nobody'}")
    for name in outcome.to_start:
        path = shlex.quote(str(bundles.agent_file(folder, name)))
        print(f"start the new agent {name}: dfrelay agent {path}")
    if outcome.to_stop:
        print(f"no longer needed, so stop: {', '.join(outcome.to_stop)}")
    for name, why in outcome.unreached.items():
        warn(f"could not reach {name}: {why}; apply again when it is back")
    if outcome.growth_withheld:
        warn("no share has grown, since what is given up may still be on the air; apply again")
    raise typer.Exit(1 if outcome.unreached else 0)
