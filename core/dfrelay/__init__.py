"""Optimal powers, channel shares and relay choices for decode-and-forward relay networks.

    result = dfrelay.solve(dfrelay.load("paper"))

The names below are the library's public interface. Its modules are internal.
"""

from dfrelay.errors import InputError
from dfrelay.model.scenario import Scenario, load
from dfrelay.results.result import Result
from dfrelay.solver import solve

__all__ = ["InputError", "Result", "Scenario", "load", "solve"]
