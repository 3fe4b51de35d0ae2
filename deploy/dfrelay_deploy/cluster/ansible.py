"""Running Ansible's commands, and learning how each host fared."""

import getpass
import json
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from dfrelay.errors import InputError
from dfrelay_deploy.cluster.transcoding import in_utf8

PLAYBOOKS = Path(__file__).with_name("playbooks")
_DEFAULTS = {"ANSIBLE_FORKS": "20", "ANSIBLE_PIPELINING": "true"}
_REQUIRED = {
    "ANSIBLE_STDOUT_CALLBACK": "dfrelay_outcomes",
    "ANSIBLE_INVENTORY_UNPARSED_FAILED": "true",
    "ANSIBLE_NOCOLOR": "true",
    # Ansible stops at a locale that is missing or not UTF-8, and ssh passes it on to the hosts.
    "LC_ALL": "en_US.UTF-8" if sys.platform == "darwin" else "C.UTF-8",
}
_FAREWELL = re.compile(r"(Shared c|C)onnection to \S+ closed\.")
_NO_PASSWORD = (
    "needs a password for sudo; run this in a terminal, or name a file that holds the password "
    "in ANSIBLE_BECOME_PASSWORD_FILE"
)


class ClusterError(OSError):
    """The input is sound, but a host or a tool is not. The message names it, and the cure."""


@dataclass
class Access:
    """How to reach the hosts and become root there, for the length of one command."""

    inventory: Path
    password: str | None = field(default=None, repr=False)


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


def ask_password() -> str:
    try:
        return getpass.getpass("Password for sudo on the hosts: ")
    except EOFError:
        return ""


def run(
    tool: str, inventory: Path, *arguments: str, stdin: str = ""
) -> subprocess.CompletedProcess[str]:
    if find_spec("ansible") is None:
        raise ClusterError("Ansible is missing; add it with: pip install 'dfrelay[cluster]'")
    # -P keeps a folder named `ansible` in the working directory from standing in for the package.
    command = [sys.executable, "-P", "-m", f"ansible.cli.{tool}"]
    with tempfile.TemporaryDirectory(prefix="dfrelay-") as scratch:
        done = subprocess.run(
            [*command, f"--inventory={in_utf8(inventory, Path(scratch))}", *arguments],
            env=_DEFAULTS | dict(os.environ) | _REQUIRED,
            input=stdin,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
        )
    if done.stderr.startswith("ERROR: Ansible") and "locale" in done.stderr:
        raise ClusterError(
            f"this machine lacks the locale {_REQUIRED['LC_ALL']}, which Ansible needs; install it"
        )
    done.stderr = done.stderr.replace(scratch, str(inventory.parent))
    return done


def play(playbook: str, access: Access, jobs: Mapping[str, Mapping[str, Any]]) -> Outcomes:
    """Run a playbook on the hosts of `jobs`, each of which sees its own as `job`.

    Ansible evaluates variables as Jinja, so a job holds only checked names and our own paths.
    """
    outcomes = _play_once(playbook, access, jobs)
    locked = {host: jobs[host] for host, why in outcomes.problems.items() if why == _NO_PASSWORD}
    if not locked or access.password is not None or not os.isatty(0):
        return outcomes
    access.password = ask_password()
    again = _play_once(playbook, access, locked)
    others = {host: why for host, why in outcomes.problems.items() if host not in locked}
    return Outcomes(outcomes.output | again.output, others | again.problems)


def _play_once(playbook: str, access: Access, jobs: Mapping[str, Mapping[str, Any]]) -> Outcomes:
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
        arguments = [f"--extra-vars=@{file}", str(PLAYBOOKS / f"{playbook}.yaml")]
        if access.password:
            # Through a pipe, so that it is in no file, command line or environment.
            arguments.insert(0, "--become-password-file=-")
        done = run("playbook", access.inventory, *arguments, stdin=access.password or "")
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
        raise InputError(f"{access.inventory}: Ansible did not select {host}; give it a plain name")
    return outcomes


def _explain(event: Mapping[str, str]) -> str:
    # Over a terminal, a host's errors arrive on stdout, and stderr has only ssh's farewell.
    stderr = _FAREWELL.sub("", event["stderr"])
    said = " ".join((stderr if stderr.strip() else event["stdout"]).split())
    cause = f"{' '.join(event['msg'].split())} {said[-600:]}".strip()
    if event["outcome"] == "unreachable":
        return (
            f"is unreachable ({cause}); check that it is on, and that ssh logs in to it "
            "with no question asked"
        )
    if "Missing sudo password" in cause:
        return _NO_PASSWORD
    if "Incorrect sudo password" in cause:
        return (
            "refused the password for sudo; try again or, if the hosts' passwords differ, "
            "give each its ansible_become_password in the inventory"
        )
    return f"could not {event['task']} ({cause})"
