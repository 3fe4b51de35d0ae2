"""Building drivers the way that an agent does, with a clock that the test sets."""

from pathlib import Path

from pydantic import validate_call

from dfrelay_agents.radio import Setpoint, Site, Transmission


class Clock:
    now = 1000.0

    def __call__(self):
        return self.now


def build(driver, node, receivers, *, folder=Path(), clock=None, **options):
    radio = object.__new__(driver)
    site = Site(node, tuple(receivers), folder, clock or Clock())
    validate_call(driver.__init__)(radio, site, **options)
    return radio


def setpoint(*average_dbm):
    """One transmission for each power, each in its own tenth of 1,000 slots."""
    transmissions = (
        Transmission(f"s{n}", None, "gateway", tuple(range(100 * n, 100 * n + 100)), dbm, dbm + 10)
        for n, dbm in enumerate(average_dbm)
    )
    return Setpoint(1000, tuple(transmissions))
