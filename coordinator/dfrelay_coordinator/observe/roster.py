"""The operator's file: who the agents are, where they listen and what they should be running."""

import ipaddress
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, ClassVar

from pydantic import Field

from dfrelay.errors import InputError
from dfrelay.files.document import read_document
from dfrelay.files.schema import Model, validate
from dfrelay.files.text import write_atomically
from dfrelay.model.entries import COORDINATOR, ScenarioFile, StoredScenario
from dfrelay.model.scenario import Scenario, derive
from dfrelay.released import unwritten_while
from dfrelay.settings import Settings
from dfrelay_agents.files.config import AgentConfig, Key, Peer, Timing

ROSTER_FILE = "operator.json"


class Member(Peer):
    revision: int


class Addressing(Model):
    """How agents get their addresses, kept so that `apply` can give one to a new agent."""

    hosts: dict[str, str] = {}  # noqa: RUF012
    """By agent. `*` stands for the others, and `{name}` in its host for each one's own name."""
    first_port: Annotated[int, Field(ge=1, le=65535)] | None = None
    socket_folder: str | None = None
    """If set, agents listen on Unix sockets there, so that two networks cannot collide."""
    plans_only: bool = unwritten_while(False)
    """The agents share one host, so they plan for `forwarding` but carry no packets."""

    def puts_on_air(self, file: ScenarioFile) -> bool:
        """Whether the control plane is on the air. Agents that share one host only plan for it."""
        return bool(file.forwarding and file.forwarding.is_on_air and not self.plans_only)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Retiring(Model):
    member: Member
    config: AgentConfig


class Roster(Model):
    newest_format: ClassVar[int] = 2

    format: int = 1
    """Also the protocol that the agents speak."""
    secret_key: Key | None = Field(repr=False)
    settings: Settings
    timing: Timing
    addressing: Addressing
    agents: dict[str, Member]
    unconfirmed: list[str] = []  # noqa: RUF012
    """The agents that `apply` could not reach, and will try again."""
    retiring: dict[str, Retiring] = {}  # noqa: RUF012
    """Those of them that are no longer in the scenario."""
    revoked: tuple[Key, ...] = unwritten_while(())
    """Where the control plane is on the air, the keys that nodes once had."""
    scenario: StoredScenario

    @property
    def is_on_air(self) -> bool:
        return self.addressing.puts_on_air(self.scenario)

    def load_scenario(self, folder: Path) -> Scenario:
        scenario = derive(self.scenario, folder / ROSTER_FILE)
        return scenario.as_mesh() if self.format > 1 else scenario


def neighbours_in(
    together: Iterable[Sequence[str]], cells: Iterable[str], settings: Settings
) -> dict[str, set[str]]:
    """The agents that each agent talks to, from the sets in which all talk to each other."""
    if not settings.fixed_shares:
        together = [*together, *((COORDINATOR, control) for control in cells)]
    found: dict[str, set[str]] = defaultdict(set)
    for names in together:
        for name in names:
            found[name].update(other for other in names if other != name)
    return found


def read_roster(folder: Path) -> Roster:
    path = folder / ROSTER_FILE
    if not path.exists():
        raise InputError(f"{folder}: has no {ROSTER_FILE}; name a folder made by `dfrelay bundle`")
    return validate(Roster, read_document(path), path)


def write_roster(folder: Path, roster: Roster) -> None:
    write_atomically(folder / ROSTER_FILE, roster.model_dump_json(indent=1) + "\n", private=True)
