"""Optimal powers, channel shares and relay choices for decode-and-forward relay networks.

    result = dfrelay.solve(dfrelay.load("paper"))

The names below are the library's public interface. Its modules are internal.
"""

from dfrelay.errors import InputError
from dfrelay.result import Result
from dfrelay.scenario import Scenario, load
from dfrelay.solver import solve

__all__ = ["InputError", "Result", "Scenario", "load", "solve"]
