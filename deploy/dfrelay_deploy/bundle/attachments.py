"""The files that radios need, such as a trace or a user's driver, carried along in a bundle."""

import hashlib
import shutil
from pathlib import Path

from dfrelay.errors import InputError
from dfrelay.files.text import as_text
from dfrelay.model.entries import RadioChoice
from dfrelay_agents.files.config import AgentConfig
from dfrelay_agents.radios.host import driver_entry_point

FOLDER = "files"


class Attachments:
    """Agents on this machine use the files where they lie, and those elsewhere use copies.

    A copy is named by its content, so an edited file changes the agents that use it.
    """

    def __init__(self, *, copy: bool = False) -> None:
        self._copying = copy
        self._copies: dict[Path, str] = {}

    def carry(self, node: str, radio: RadioChoice, origin: Path) -> RadioChoice:
        """`radio`, with its paths as they are to be found from the agent's file."""
        place, colon, attribute = radio.driver.rpartition(":")
        driver, options = radio.driver, dict(radio.options)
        if place.endswith(".py"):
            driver = f"{self._locate(f'nodes.{node}.radio.driver', origin / place)}:{attribute}"
        elif not colon:
            try:
                driver_entry_point(driver)
            except LookupError as error:
                raise InputError(f"nodes.{node}.radio.driver: {error}") from None
        if isinstance(file := options.get("file"), str):
            options["file"] = self._locate(f"nodes.{node}.radio.options.file", origin / file)
        return radio.model_copy(update={"driver": driver, "options": options})

    def write(self, folder: Path) -> None:
        for source, relative in self._copies.items():
            if not self._copying:
                if as_text(str(source)) != str(source):
                    raise InputError(f"{source}: an agent's file cannot hold this path; rename it")
            elif not (target := folder / relative).exists():
                target.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(source, draft := target.with_name(f".{target.name[:40]}.tmp"))
                draft.replace(target)

    def _locate(self, entry: str, source: Path) -> str:
        if source not in self._copies:
            try:
                with source.open("rb") as file:
                    digest = hashlib.file_digest(file, "sha256").hexdigest()[:12]
            except OSError as error:
                raise InputError(
                    f"{entry}: {source} cannot be read ({error.strerror}); "
                    "give its path from the scenario's folder"
                ) from None
            self._copies[source] = f"{FOLDER}/{digest}/{as_text(source.name)}"
        return f"../{self._copies[source]}" if self._copying else str(source)


def needed_by(config: AgentConfig) -> list[str]:
    """The files that must travel with an agent's file, as paths from the bundle's folder."""
    radio = config.radio
    paths = [radio.driver.rpartition(":")[0], str(radio.options.get("file"))] if radio else []
    return [path.removeprefix("../") for path in paths if path.startswith(f"../{FOLDER}/")]
