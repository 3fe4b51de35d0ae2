"""Prints what a program may rely on in the dfrelay that it runs under, one fact to a line."""

import contextlib
import dataclasses
import inspect
import io
import os
import re
import sys
from importlib import import_module
from importlib.metadata import entry_points
from importlib.util import find_spec

PUBLIC = "dfrelay", "dfrelay.method", "dfrelay_agents", "dfrelay_agents.radio", "dfrelay_deploy"


def command_line(*words):
    (script,) = entry_points(group="console_scripts", name="dfrelay")
    sys.argv = ["dfrelay", *words, "--help"]
    with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.suppress(SystemExit):
        script.load()()
    options, _, commands = output.getvalue().partition("\nCommands:\n")
    name = " ".join(["dfrelay", *words])
    for row in re.findall(r"^  (-\S+(?: \S+)*)", options.partition("\nOptions:\n")[2], re.M):
        flags = re.findall(r"(?<!\S)-[\w-]+", row)
        yield from (f"{name} {flag}" for flag in flags)
        for choices in re.findall(r"[\w-]+(?:\|[\w-]+)+", row):
            yield from (f"{name} {flags[-1]} {choice}" for choice in choices.split("|"))
    for command in re.findall(r"^  (\w\S*)", commands, re.M):
        yield from command_line(*words, command)


def parameters(name, function):
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        yield f"{name} takes {each.name}"
        if each.kind is not each.KEYWORD_ONLY:
            yield f"{name} takes {each.name} in place {place}"
        if each.default is not each.empty:
            yield f"{name} can do without {each.name}"


def library(module):
    """An earlier release may lack the module, or have nothing public in it."""
    for public in getattr(find_spec(module) and import_module(module), "__all__", ()):
        name, value = f"{module}.{public}", getattr(import_module(module), public)
        yield name
        # A scenario is opaque.
        if inspect.isfunction(value) or (dataclasses.is_dataclass(value) and public != "Scenario"):
            yield from parameters(name, value)


if __name__ == "__main__":
    os.environ["TYPER_USE_RICH"] = "0"
    facts = [*command_line(), *(fact for module in PUBLIC for fact in library(module))]
    facts += [f"radio {each.name}" for each in entry_points(group="dfrelay.radios") if each.load()]
    print("\n".join(facts))
