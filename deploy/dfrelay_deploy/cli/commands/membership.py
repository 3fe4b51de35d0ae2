"""The nodes of a mesh that has no wires: `join` and `revoke`."""

import shlex
from typing import Annotated

import typer

import dfrelay
from dfrelay.errors import listed
from dfrelay_deploy.bundle import protection
from dfrelay_deploy.cli.commands import options
from dfrelay_deploy.terminal import say, warn


def join(file: options.ScenarioArgument, folder: options.BundleArgument) -> None:
    """Write the file of each node that is new in the scenario. No other node needs to be told."""
    from dfrelay_deploy.bundle import membership
    from dfrelay_deploy.bundle.bundle import agent_file
    from dfrelay_deploy.networks import keeper

    scenario = dfrelay.load(file)
    protection.check_bundle(folder, scenario)
    if keeper.is_kept(folder):
        tree = scenario.file.model_dump(mode="json")
        say("the emulator has started:", *keeper.ask(folder, "join", tree=tree, path=str(file)))
        return
    for name in membership.join(scenario, folder):
        path = shlex.quote(str(agent_file(folder, name)))
        say(f"copy {path} to {name}'s host, and start it there with: dfrelay agent FILE")


def revoke(
    node: Annotated[str, typer.Argument(metavar="NODE", help="The one that is lost.")],
    folder: options.BundleArgument,
    via: options.Via = None,
) -> None:
    """Shut a lost node out of the mesh, and write a file with a new key for its replacement."""
    from dfrelay_deploy.bundle import membership
    from dfrelay_deploy.bundle.bundle import agent_file

    untold = membership.revoke(node, folder, via)
    path = shlex.quote(str(agent_file(folder, node)))
    say(f"revoked the key of {node}; its replacement can start from {path}")
    if untold:
        warn(
            f"could not reach {listed(untold)}. Each refuses the old key once it meets a node that "
            "knows; if you reached none, run `dfrelay apply` when you can"
        )
    raise typer.Exit(1 if untold else 0)
