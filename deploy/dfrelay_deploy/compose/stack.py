"""A stack's folder: compose.yaml, the bundle, and what the image is built from."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from pathlib import Path

import dfrelay
from dfrelay.errors import InputError
from dfrelay.files.text import write_atomically
from dfrelay.model.scenario import Scenario
from dfrelay.optimise.settings import Settings
from dfrelay_agents.files.config import Timing
from dfrelay_deploy.bundle import bundle
from dfrelay_deploy.bundle.bundle import Bundle
from dfrelay_deploy.compose import image, services

COMPOSE_FILE = "compose.yaml"
_READY_EXAMPLE = "paper"
_GITIGNORE = "# These hold secret keys.\n/agents/\n/operator.json\n"


def write(scenario: Scenario, settings: Settings, timing: Timing, folder: Path) -> Bundle:
    """A stack that needs no checkout. Keys that are already in `folder` are kept."""
    _refuse_foreign_file(folder / COMPOSE_FILE)
    written = _write_bundle(scenario, settings, timing, folder)
    image.write_context(folder)
    write_services(written.configs, folder, forwarding_nodes(written))
    return written


def write_ready(folder: Path) -> None:
    """The checkout's `compose` folder: the paper's network, with no bundle and so no keys."""
    write_services(bundle.roles(dfrelay.load(_READY_EXAMPLE), Settings()), folder)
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
    _write_bundle(dfrelay.load(_READY_EXAMPLE), Settings(), Timing(), folder)


def forwarding_nodes(of: Bundle) -> list[str]:
    return [name for name, config in of.configs.items() if config.node and config.node.tunnel]


def write_services(agents: Iterable[str], folder: Path, forwarding: Collection[str] = ()) -> None:
    _refuse_foreign_file(folder / COMPOSE_FILE)
    text = services.render(agents, image.built_from(folder), forwarding)
    write_atomically(folder / COMPOSE_FILE, text)


def _write_bundle(scenario: Scenario, settings: Settings, timing: Timing, folder: Path) -> Bundle:
    previous = Bundle.read_if_any(folder)
    built = bundle.build(
        scenario, settings, addressing=services.ADDRESSING, timing=timing, previous=previous
    )
    if not (folder / ".gitignore").exists():
        write_atomically(folder / ".gitignore", _GITIGNORE)
    # State lives in the volumes, and only they can tell whether a first grant is safe.
    replace(built, first_grants={}).write(folder)
    return built


def _refuse_foreign_file(path: Path) -> None:
    mark = f"\n{services.FORMAT_KEY}: {services.FORMAT}\n"
    if path.exists() and mark not in path.read_text(encoding="utf-8", errors="replace"):
        raise InputError(
            f"{path}: was not written by this release of dfrelay, and would be overwritten; "
            "move it away, or choose another folder"
        )
