"""Agents on SSH hosts: `cluster up`, `down` and `logs`."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import dfrelay
from dfrelay_deploy.bundle import protection
from dfrelay_deploy.cli.commands import options
from dfrelay_deploy.terminal import say, warn

if TYPE_CHECKING:
    from dfrelay.settings import Settings

cluster = typer.Typer(no_args_is_help=True, help="Install and control the agents on SSH hosts.")

AskPassword = Annotated[
    bool,
    typer.Option(
        "--ask-become-pass", "-K", help="Ask for sudo's password at once, not when a host wants it."
    ),
]


@cluster.command()
@options.with_settings
def up(
    file: options.ScenarioArgument,
    inventory: Annotated[
        Path, typer.Option("--inventory", "-i", metavar="FILE", help="An Ansible inventory.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The bundle. Use the same every time.")],
    settings: "Settings",
    host: options.HostOptions = None,
    first_port: Annotated[
        int | None, typer.Option(min=1024, max=65535, help="Else as last time, or 7400.")
    ] = None,
    forget: Annotated[
        list[str] | None,
        typer.Option(metavar="HOST", help="Move the agents of a host that is off for good."),
    ] = None,
    heartbeat: options.Heartbeat = 1.0,
    insecure: options.Insecure = False,
    ask: AskPassword = False,
) -> None:
    """Install dfrelay on the hosts and start the agents, or change what differs."""
    from dfrelay_agents.files.config import Timing
    from dfrelay_deploy.cluster.ansible import Access
    from dfrelay_deploy.cluster.deployment import prepare_deployment
    from dfrelay_deploy.cluster.rollout import bring_up

    scenario = dfrelay.load(file)
    protection.check_bundle(out, scenario, [inventory])
    deployment = prepare_deployment(
        scenario,
        settings,
        inventory,
        out,
        asked=options.parse_hosts(host),
        first_port=first_port,
        forget=forget or (),
        timing=Timing.with_heartbeat(heartbeat),
        secure=not insecure,
    )
    warn(*scenario.warnings)
    if (entry := scenario.file.forwarding) and entry.is_on_air and not entry.wifi:
        warn(f"without forwarding.wifi, each host must set up {entry.interface} itself at boot")
    bring_up(deployment, Access(inventory, _password(ask)), out)
    count = len(deployment.host_of)
    say(f"{count} agents run; see: dfrelay status {shlex.quote(str(out))} --wait 60")


@cluster.command()
def down(folder: options.BundleArgument, ask: AskPassword = False) -> None:
    """Stop the agents, and remove their keys and state from the hosts."""
    from dfrelay_deploy.cluster.rollout import bring_down

    bring_down(folder, _password(ask))
    say("no agent runs")


@cluster.command()
def logs(
    folder: options.BundleArgument,
    agents: Annotated[
        list[str] | None, typer.Argument(metavar="[AGENT]...", help="Else all of them.")
    ] = None,
    lines: Annotated[int, typer.Option(min=1, help="How many to show from each host.")] = 50,
    ask: AskPassword = False,
) -> None:
    """Show the end of the agents' logs, host by host."""
    from dfrelay_deploy.cluster.ansible import refuse
    from dfrelay_deploy.cluster.logs import read_logs

    outcomes = read_logs(folder, agents or (), lines, _password(ask))
    for host, text in sorted(outcomes.output.items()):
        for line in text.splitlines():
            say(f"{host} {line}")
    refuse(outcomes.problems, "their logs are missing")


def _password(ask: bool) -> str | None:
    from dfrelay_deploy.cluster.ansible import ask_password

    return ask_password() if ask else None
