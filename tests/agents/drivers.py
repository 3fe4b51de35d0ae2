"""Building drivers the way that an agent does, with a clock that the test sets."""

from dataclasses import replace
from pathlib import Path

from pydantic import validate_call

from dfrelay_agents.radio import Setpoint, Site, Transmission


class Clock:
    now = 1000.0

    def __call__(self):
        return self.now


def build(driver, node, receivers, *, folder=Path(), clock=None, steady_dbm=None, **options):
    radio = object.__new__(driver)
    site = Site(node, tuple(receivers), folder, clock or Clock(), steady_dbm)
    validate_call(driver.__init__)(radio, site, **options)
    return radio


def setpoint(*average_dbm):
    """One transmission for each power, each in its own tenth of 1,000 slots."""
    transmissions = (
        Transmission(f"s{n}", None, "gateway", tuple(range(100 * n, 100 * n + 100)), dbm, dbm + 10)
        for n, dbm in enumerate(average_dbm)
    )
    return Setpoint(1000, tuple(transmissions))


def mesh_setpoint(*sending_dbm):
    """The same for a mesh, by the powers while sending."""
    parts = setpoint(*(dbm - 10 for dbm in sending_dbm)).transmissions
    mesh = {"next_hop": "gateway", "mode_mbps": 30.5, "routes": ((2**47, 0.15),)}
    return Setpoint(1000, tuple(replace(part, **mesh) for part in parts))
