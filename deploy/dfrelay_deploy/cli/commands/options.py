"""The arguments and options that several commands share."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from dfrelay.choices import DEFAULTS, ObjectiveName
from dfrelay.errors import InputError

ScenarioArgument = Annotated[
    Path,
    typer.Argument(
        metavar="SCENARIO",
        help="YAML or JSON, or an example: paper, paper-direct, lab, mesh, building, street.",
    ),
]
BundleArgument = Annotated[Path, typer.Argument(metavar="DIR", help="The network's bundle.")]
Insecure = Annotated[
    bool, typer.Option("--insecure", help="No keys: anyone who can connect can read and steer.")
]
Heartbeat = Annotated[
    float,
    typer.Option(
        metavar="SECONDS", help="Scales every timer. Raise it for a slow control channel."
    ),
]
HostOptions = Annotated[
    list[str] | None,
    typer.Option("--host", metavar="NAME=HOST", help="Where an agent runs. May be repeated."),
]
Via = Annotated[
    str | None,
    typer.Option(
        metavar="NODE|HOST",
        help="For a mesh with no wires: the node to go through. Else the first that answers.",
    ),
]
Objective = Annotated[ObjectiveName, typer.Option(help="What to maximise.")]
FixedShares = Annotated[
    bool, typer.Option("--fixed-shares", help="Keep the starting shares: no coordinator.")
]
Gap = Annotated[float, typer.Option(help="Stop when proven this close to the optimum.")]
MaxRounds = Annotated[int | None, typer.Option(min=1, help="Give up after this many rounds.")]


def _output(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="Output")


JsonFile = Annotated[Path | None, _output("--json", "FILE", "Write the result; - for stdout.")]
ReportFile = Annotated[Path | None, _output("--report", "FILE.html", "Write a page with plots.")]
HistoryFile = Annotated[
    Path | None, _output("--history", "FILE.csv", "Write each round's figures.")
]


def _tuning(text: str, *flags: str) -> Any:
    return typer.Option(
        *flags, help=text, rich_help_panel="The paper's parameters (else chosen for you)"
    )


_SETTINGS: dict[str, Any] = {
    "method": Annotated[
        str,
        typer.Option(
            metavar="balance|proximal|FILE.py:CLASS", help="proximal is the paper's Algorithm A."
        ),
    ],
    "objective": Objective,
    "fixed_shares": FixedShares,
    "gap": Gap,
    "c": Annotated[float | None, _tuning("The proximal weight c, with powers in mW.", "--c")],
    "alpha": Annotated[float | None, _tuning("The price step α, with powers in mW.")],
    "channel_period": Annotated[int | None, _tuning("K: rounds between channel allocations.")],
    "delta": Annotated[float | None, _tuning("The coordinator's constant step δ.")],
    "coordinator_period": Annotated[int | None, _tuning("Rounds between coordinator steps.")],
}


def with_settings(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's `settings` parameter by one option for each setting."""

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        from dfrelay.optimise.chosen import settings_for

        choices = {name: arguments.pop(name) for name in _SETTINGS}
        command(settings=settings_for(choices, "options"), **arguments)

    keyword = inspect.Parameter.KEYWORD_ONLY
    parameters = []
    for own in inspect.signature(command).parameters.values():
        if own.name != "settings":
            parameters.append(own.replace(kind=keyword))
            continue
        for name, annotation in _SETTINGS.items():
            default = DEFAULTS.get(name)
            parameters.append(
                inspect.Parameter(name, keyword, default=default, annotation=annotation)
            )
    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {each.name: each.annotation for each in parameters}
    return wrapper


def parse_hosts(pairs: list[str] | None) -> dict[str, str]:
    hosts = {}
    for pair in pairs or ():
        name, _, host = pair.partition("=")
        if not name or host.split() != [host] or "/" in host or host.count(":") == 1:
            raise InputError(f"--host {pair}: should be NAME=HOST with no port, as in r1=pi3.local")
        hosts[name] = host.strip("[]")
    return hosts
