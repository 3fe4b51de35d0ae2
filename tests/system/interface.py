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
    for public in import_module(module).__all__:
        name, value = f"{module}.{public}", getattr(import_module(module), public)
        yield name
        # A scenario is opaque.
        if inspect.isfunction(value) or (dataclasses.is_dataclass(value) and public != "Scenario"):
            yield from parameters(name, value)


if __name__ == "__main__":
    os.environ["TYPER_USE_RICH"] = "0"
    facts = [*command_line(), *library("dfrelay"), *library("dfrelay_agents.radio")]
    facts += [f"radio {each.name}" for each in entry_points(group="dfrelay.radios") if each.load()]
    print("\n".join(facts))
