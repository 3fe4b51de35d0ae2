"""A clock of its own for each emulated host, so that no node can lean on the machine's."""

import os
import random
import time
from pathlib import Path
from typing import NamedTuple

MOST_PPM = 50
_MOST_UPTIME_NS, _MOST_WRONG_NS = 10**15, 10**14  # About twelve days, and one day.


class HostClock(NamedTuple):
    ppm: float
    since_ns: int
    monotonic_offset_ns: int
    realtime_offset_ns: int

    @classmethod
    def at_power_on(cls, node: str) -> "HostClock":
        """A host keeps its crystal, and loses the time whenever it is switched off."""
        ppm = random.Random(node).uniform(-MOST_PPM, MOST_PPM)
        offsets = random.randrange(_MOST_UPTIME_NS), -random.randrange(_MOST_WRONG_NS)
        return cls(ppm, time.monotonic_ns(), *offsets)

    def environment(self, library: Path) -> dict[str, str]:
        preloaded = " ".join(filter(None, [str(library), os.environ.get("LD_PRELOAD")]))
        return {"LD_PRELOAD": preloaded, "DFRELAY_CLOCK": " ".join(map(str, self))}
