"""Rounds that wait for nobody."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

from dfrelay_agents.control.mesh.messages import MeshReport
from dfrelay_agents.control.role import Ports, Role
from dfrelay_agents.files.config import AgentConfig
from dfrelay_agents.transport.neighbourhood import Event, Neighbourhood
from dfrelay_agents.wire.messages import MAX_COUNT, Body

# With no neighbour as far on as itself, an agent waits this many ticks. So rounds keep the pace of
# the channel, and go on when it loses a message.
_TICKS_ALONE = 4
_STEPS_IN_A_TICK = 4
_ROUNDING = 1e-6


class PacedRole(Role, ABC):
    """It plays a round when it has news, and at most one in a tick of its clock.

    In a round the nodes play first, then the control nodes and then the coordinator. A node numbers
    its round above all that it has heard, so news crosses only one link in a round.
    """

    report_type, awaits_rounds = MeshReport, False
    opens_rounds: ClassVar[bool] = False
    """Nodes do, on the tick. The others answer within it."""
    starts_no_round: ClassVar[tuple[type[Body], ...]] = ()
    """The messages that `keep_time` deals with alone. A change in any other starts a round."""

    def __init__(self, neighbours: Neighbourhood, ports: Ports) -> None:
        super().__init__(neighbours, ports)
        self._played_tick, self._due_tick = -math.inf, math.inf

    def configure(self, config: AgentConfig, now: float) -> None:
        super().configure(config, now)
        self._is_round_due = True

    @property
    def idle(self) -> bool:
        return not self._is_round_due

    @property
    def round_at(self) -> float:
        """When a timer of the role's calls for a round, even with no news."""
        return math.inf

    @property
    def is_busy(self) -> bool:
        """Whether it has more urgent work than rounds, and so plays them at its slowest pace."""
        return False

    @abstractmethod
    def keep_time(self, now: float) -> bool:
        """Do what cannot wait, and set `wake_at` and `awaited`. True if that calls for a round."""

    @abstractmethod
    def play(self, now: float) -> bool:
        """Play a round. True if another must follow, even with no news."""

    def advance(self, now: float) -> None:
        neighbours, tick = self.neighbours, self.config.timing.tick
        self.awaited, self.wake_at = [], math.inf
        has_news = not neighbours.news <= {*Event, *self.starts_no_round}
        self._is_round_due |= self.keep_time(now) or has_news or now >= self.round_at
        if self._is_round_due and self._next_tick(now / tick) <= now / tick + _ROUNDING:
            self._played_tick, self._due_tick = math.floor(now / tick + _ROUNDING), math.inf
            joined = neighbours.heard_round + self.opens_rounds
            self.round = neighbours.round = min(max(self.round + 1, joined), MAX_COUNT)
            self._is_round_due = self.play(now)
        if self._is_round_due:
            self.wake_at = min(self.wake_at, round(self._next_tick(now / tick) * tick, 9))
        else:
            self.wake_at = min(self.wake_at, self.round_at)

    def _next_tick(self, now: float) -> float:
        """When to play, in ticks as `now` is."""
        is_in_step = self.neighbours.heard_round + self.opens_rounds > self.round
        rested = self._played_tick + (1 if is_in_step and not self.is_busy else _TICKS_ALONE)
        quiet_until = self.neighbours.quiet_until(is_busy=self.is_busy)
        rested = max(rested, quiet_until / self.config.timing.tick)
        steps = 1 if self.opens_rounds else _STEPS_IN_A_TICK
        soonest = max(rested, math.ceil(now * steps - _ROUNDING) / steps)
        self._due_tick = min(self._due_tick, soonest)
        return self._due_tick
