"""A driver for a radio whose own software talks through two JSON files."""

import json
from dataclasses import asdict
from pathlib import Path

from dfrelay_agents.radio import Setpoint, Site


class FileRadio:
    def __init__(self, site: Site, file: Path, cable_loss_db: float = 0.0) -> None:
        self.gains = site.folder / file
        self.output = self.gains.with_name(f"{site.node}.setpoint.json")
        self.cable_loss_db = cable_loss_db

    def measure(self) -> dict[str, float]:
        measured = json.loads(self.gains.read_text())
        return {receiver: db - self.cable_loss_db for receiver, db in measured.items()}

    def apply(self, setpoint: Setpoint) -> None:
        self.write([asdict(transmission) for transmission in setpoint.transmissions])

    def silence(self) -> None:
        self.write([])

    def write(self, transmissions: list[dict[str, object]]) -> None:
        draft = self.output.with_suffix(".tmp")
        draft.write_text(json.dumps(transmissions))
        draft.replace(self.output)  # The reader never sees half a file.
