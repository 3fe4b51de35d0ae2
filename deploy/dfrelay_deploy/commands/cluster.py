"""Agents on SSH hosts: `cluster up`, `cluster down` and `cluster logs`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

import dfrelay
from dfrelay.settings import Settings
from dfrelay_deploy import protection
from dfrelay_deploy.commands.options import (
    BundleArgument,
    Heartbeat,
    Hosts,
    Insecure,
    ScenarioArgument,
    parse_hosts,
    timing_for,
    with_settings,
)
from dfrelay_deploy.terminal import say, warn

app = typer.Typer(no_args_is_help=True, help="Install and control the agents on SSH hosts.")


@app.command()
@with_settings
def up(
    file: ScenarioArgument,
    inventory: Annotated[
        Path, typer.Option("--inventory", "-i", metavar="FILE", help="An Ansible inventory.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The bundle. Use the same every time.")],
    settings: Settings,
    host: Hosts = None,
    first_port: Annotated[
        int | None, typer.Option(min=1024, max=65535, help="Else as last time, or 7400.")
    ] = None,
    forget: Annotated[
        list[str] | None,
        typer.Option(metavar="HOST", help="Move the agents of a host that is off for good."),
    ] = None,
    heartbeat: Heartbeat = 1.0,
    insecure: Insecure = False,
) -> None:
    """Install dfrelay on the hosts and start the agents, or change what differs."""
    from dfrelay_deploy.cluster.layout import lay_out
    from dfrelay_deploy.cluster.rollout import bring_up

    scenario = dfrelay.load(file)
    protection.check_bundle(out, scenario, [inventory])
    layout = lay_out(
        scenario,
        settings,
        inventory,
        out,
        asked=parse_hosts(host),
        first_port=first_port,
        forget=forget or (),
        timing=timing_for(heartbeat),
        secure=not insecure,
    )
    for line in scenario.warnings:
        warn(line)
    bring_up(layout, inventory, out, say)
    say(f"{len(layout.host_of)} agents run; see: dfrelay status {shlex.quote(str(out))} --wait 60")


@app.command()
def down(folder: BundleArgument) -> None:
    """Stop the agents, and remove their keys and state from the hosts."""
    from dfrelay_deploy.cluster.rollout import bring_down

    bring_down(folder, say)
    say("no agent runs")


@app.command()
def logs(
    folder: BundleArgument,
    agents: Annotated[
        list[str] | None, typer.Argument(metavar="[AGENT]...", help="Else all of them.")
    ] = None,
    lines: Annotated[int, typer.Option(min=1, help="How many to show from each host.")] = 50,
) -> None:
    """Show the end of the agents' logs, host by host."""
    from dfrelay_deploy.cluster.ansible import refuse
    from dfrelay_deploy.cluster.logs import read_logs

    outcomes = read_logs(folder, agents or (), lines)
    for host, text in sorted(outcomes.output.items()):
        for line in text.splitlines():
            say(f"{host} {line}")
    refuse(outcomes.problems, "their logs are missing")
