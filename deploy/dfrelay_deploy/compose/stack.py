"""A stack's folder: compose.yaml, the bundle, and what the image is built from."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import yaml

import dfrelay
from dfrelay.errors import InputError
from dfrelay.files.text import read_text, write_atomically
from dfrelay.model.scenario import Scenario
from dfrelay.settings import Settings
from dfrelay_agents.files.config import Timing
from dfrelay_deploy.bundle import bundle
from dfrelay_deploy.bundle.bundle import Bundle
from dfrelay_deploy.compose import image, radios, services, template
from dfrelay_deploy.compose.services import Services
from dfrelay_deploy.released import carried_over

COMPOSE_FILE = "compose.yaml"
_MAX_BYTES = 16 << 20
_READY_EXAMPLE = "paper"
_GITIGNORE = "# These hold secret keys.\n/agents/\n/operator.json\n"


def write(scenario: Scenario, settings: Settings, timing: Timing, folder: Path) -> Bundle:
    """A stack that needs no checkout. Keys that are already in `folder` are kept."""
    refuse_foreign_file(folder)
    built = build_bundle(scenario, settings, timing, folder)
    write_bundle(built, folder)
    image.write_context(folder)
    _write_services(_services_of(built, founders=list(built.configs)), folder)
    return built


def write_ready(folder: Path) -> None:
    """The checkout's `compose` folder: the paper's network, with no bundle and so no keys."""
    agents = list(bundle.roles(dfrelay.load(_READY_EXAMPLE), Settings()))
    _write_services(Services(agents, founders=agents), folder)
    write_atomically(folder / "Dockerfile", image.dockerfile())
    write_atomically(folder / ".gitignore", _GITIGNORE)
    # Else the project is called `compose`, and shares containers with any other of that name.
    write_atomically(folder / ".env", "COMPOSE_PROJECT_NAME=dfrelay\n")


def write_first_bundle(folder: Path) -> None:
    """Make the keys of the ready stack. Any other stack was written together with its bundle."""
    if image.built_from(folder) != image.CHECKOUT:
        raise InputError(
            "this stack has lost its bundle; run `dfrelay compose SCENARIO --out DIR` on it again"
        )
    write_bundle(build_bundle(dfrelay.load(_READY_EXAMPLE), Settings(), Timing(), folder), folder)


def follow(changed: Bundle, folder: Path) -> bool:
    """Rewrite compose.yaml if `apply` has changed which containers it takes. True if so."""
    path = folder / COMPOSE_FILE
    try:
        listed = Services.listed_in(yaml.safe_load(read_text(path, _MAX_BYTES)))
    except (yaml.YAMLError, LookupError, TypeError, AttributeError):
        raise InputError(
            f"{COMPOSE_FILE}: is not as dfrelay wrote it; put changes of your own in "
            "compose.override.yaml, and run `dfrelay compose SCENARIO --out DIR` again"
        ) from None
    wanted = _services_of(changed, listed.founders)
    if wanted.has_same_containers(listed):
        return False
    _write_services(wanted, folder)
    return True


def build_bundle(scenario: Scenario, settings: Settings, timing: Timing, folder: Path) -> Bundle:
    if services.ADDRESSING.puts_on_air(scenario.file):
        raise InputError(
            f"{scenario.path}: forwarding.control: a stack's containers have a network of their "
            "own for the agents; write 'wired', or use `dfrelay emulate` or `dfrelay cluster up`"
        )
    previous = Bundle.read_if_any(folder)
    scenario = carried_over(scenario, previous.roster if previous else None)
    return bundle.build(
        scenario, settings, addressing=services.ADDRESSING, timing=timing, previous=previous
    )


def write_bundle(built: Bundle, folder: Path) -> None:
    if not (folder / ".gitignore").exists():
        write_atomically(folder / ".gitignore", _GITIGNORE)
    # State lives in the volumes, and only they can tell whether a first grant is safe.
    replace(built, first_grants={}).write(folder)


def refuse_foreign_file(folder: Path) -> None:
    path, mark = folder / COMPOSE_FILE, f"\n{template.FORMAT_LINE}\n"
    if path.exists() and mark not in path.read_text(encoding="utf-8", errors="replace"):
        raise InputError(
            f"{path}: was not written by this release of dfrelay, and would be overwritten; "
            "move it away, or choose another folder"
        )


def _services_of(built: Bundle, founders: Sequence[str]) -> Services:
    # An agent that `apply` has yet to retire keeps its container, or it could never confirm.
    agents = [*built.roster.agents, *built.roster.retiring]
    rights = radios.forwarding(built), radios.net_admins(built), radios.routers(built)
    return Services(agents, founders, *rights)


def _write_services(listed: Services, folder: Path) -> None:
    refuse_foreign_file(folder)
    write_atomically(folder / COMPOSE_FILE, services.render(listed, image.built_from(folder)))
