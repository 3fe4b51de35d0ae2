"""The gain between any two nodes: measured, measured in reverse, modelled, or none."""

import math
from collections.abc import Mapping
from typing import TypeVar

from dfrelay.errors import InputError, check_known
from dfrelay.model.entries import ScenarioFile
from dfrelay.model.link import MAX_SNR, Hop, snr

T = TypeVar("T")


def either_way(measured: Mapping[Hop, T], sender: str, receiver: str) -> T | None:
    """A channel is reciprocal, so a hop that was measured only in reverse takes that value."""
    return measured.get((sender, receiver), measured.get((receiver, sender)))


class Gains:
    def __init__(self, file: ScenarioFile) -> None:
        self._file = file
        self._measured: dict[Hop, float] = {}
        for index, gain in enumerate(file.gains):
            entry, hop = f"gains[{index}]", (gain.sender, gain.receiver)
            check_known(f"{entry}.from", gain.sender, file.nodes, "node")
            check_known(f"{entry}.to", gain.receiver, file.nodes, "node")
            if gain.sender == gain.receiver:
                raise InputError(f"{entry}: leads from {gain.sender} to itself; remove it")
            if hop in self._measured:
                raise InputError(f"{entry}: {hop[0]} to {hop[1]} is given twice; remove one")
            self._measured[hop] = gain.db
        occupants: dict[tuple[float, ...], str] = {}
        for name, node in file.nodes.items():
            place = node.position and (*node.position, 0.0)[:3]
            if place and (other := occupants.setdefault(place, name)) != name:
                raise InputError(f"nodes.{name}.position: {other} is in the same place; move one")
        self._places = {name: place for place, name in occupants.items()}

    def db(self, sender: str, receiver: str) -> float:
        db = either_way(self._measured, sender, receiver)
        model, places = self._file.path_loss, self._places
        if db is None and model and sender in places and receiver in places:
            metres = math.dist(places[sender], places[receiver])
            return model.gain_at_1m_db - 10 * model.exponent * math.log10(metres)
        return -math.inf if db is None else db

    def snr(self, sender: str, receiver: str) -> float:
        """At the sender's whole budget."""
        file = self._file
        ratio = snr(self.db(sender, receiver), file.nodes[sender].power_dbm, file.noise_dbm)
        if ratio >= MAX_SNR:
            raise InputError(
                f"nodes.{sender}: reaches {receiver} at over 200 dB SNR; check the signs and units "
                "of noise_dbm, power_dbm, the gains and the positions"
            )
        return ratio
