"""Running Ansible's commands, and learning how each host fared."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from dfrelay.errors import InputError

PLAYBOOKS = Path(__file__).with_name("playbooks")
_DEFAULTS = {"ANSIBLE_FORKS": "20", "ANSIBLE_PIPELINING": "true"}
_REQUIRED = {
    "ANSIBLE_STDOUT_CALLBACK": "dfrelay_outcomes",
    "ANSIBLE_INVENTORY_UNPARSED_FAILED": "true",
    "ANSIBLE_NOCOLOR": "true",
}


class ClusterError(OSError):
    """The input is sound, but a host or a tool is not. The message names it, and the cure."""


@dataclass(frozen=True)
class Outcomes:
    output: dict[str, str] = field(default_factory=dict)
    """What the last task printed, on each host where every task succeeded."""
    problems: dict[str, str] = field(default_factory=dict)


def refuse(problems: Mapping[str, str], consequence: str) -> None:
    """Raise ClusterError if any host has a problem."""
    if problems:
        lines = [f"{host}: {problem}" for host, problem in sorted(problems.items())]
        raise ClusterError("\n".join([*lines, consequence]))


def run(tool: str, inventory: Path, *arguments: str) -> subprocess.CompletedProcess[str]:
    if find_spec("ansible") is None:
        raise ClusterError("Ansible is missing; add it with: pip install 'dfrelay[cluster]'")
    # -P keeps a folder named `ansible` in the working directory from standing in for the package.
    command = [sys.executable, "-P", "-m", f"ansible.cli.{tool}", f"--inventory={inventory}"]
    return subprocess.run(
        [*command, *arguments],
        env=_DEFAULTS | dict(os.environ) | _REQUIRED,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
    )


def play(playbook: str, inventory: Path, jobs: Mapping[str, Mapping[str, Any]]) -> Outcomes:
    """Run a playbook on the hosts of `jobs`, each of which sees its own as `job`.

    Ansible evaluates variables as Jinja, so a job holds only checked names and our own paths.
    """
    outcomes = Outcomes()
    if not jobs:
        return outcomes
    variables = {
        "dfrelay_hosts": list(jobs),
        "dfrelay_jobs": jobs,
        "job": "{{ dfrelay_jobs[inventory_hostname] }}",
    }
    with tempfile.TemporaryDirectory(prefix="dfrelay-") as scratch:
        (file := Path(scratch, "variables.json")).write_text(json.dumps(variables))
        done = run(
            "playbook", inventory, f"--extra-vars=@{file}", str(PLAYBOOKS / f"{playbook}.yaml")
        )
    events = [json.loads(line) for line in done.stdout.split("\n") if line.startswith('{"host"')]
    if done.returncode and all(event["outcome"] == "ok" for event in events):
        raise ClusterError(f"Ansible failed:\n{done.stderr.strip()}")
    for event in events:
        if event["outcome"] == "ok":
            outcomes.output[event["host"]] = event["stdout"]
        else:
            outcomes.output.pop(event["host"], None)
            outcomes.problems[event["host"]] = _explain(event)
    for host in jobs.keys() - outcomes.output.keys() - outcomes.problems.keys():
        raise InputError(f"{inventory}: Ansible did not select {host}; give it a plain name")
    return outcomes


def _explain(event: Mapping[str, str]) -> str:
    said = " ".join((event["stderr"] if event["stderr"].strip() else event["stdout"]).split())
    cause = f"{' '.join(event['msg'].split())} {said[-600:]}".strip()
    if event["outcome"] == "unreachable":
        return (
            f"is unreachable ({cause}); check that it is on, and that ssh logs in to it "
            "with no question asked"
        )
    if "sudo password" in cause:
        return (
            f"does not let us become root ({cause}); allow sudo with no password, "
            "or set ANSIBLE_BECOME_PASSWORD_FILE"
        )
    return f"could not {event['task']} ({cause})"
