"""Following a live network round by round, as `run` and `simulate` do."""

from collections import deque
from collections.abc import Sequence

from dfrelay.model.link import Link
from dfrelay.optimise.snapshot import Snapshot
from dfrelay.results.history import Figures
from dfrelay.results.result import Result
from dfrelay_agents.wire.messages import Report
from dfrelay_coordinator.observe.view import NetworkView

_MOST_QUEUED = 1000  # Rounds that a cell may run ahead. More keep the history whole, in memory.


class Progress:
    """Lines up the control nodes' reports by round, and certifies each round that is complete."""

    def __init__(self, view: NetworkView) -> None:
        self.view = view
        self.history: list[Figures] = []
        self.best: Snapshot | None = None
        self.proven = False
        self._queues = {name: deque[Report](maxlen=_MOST_QUEUED) for name in view.controls}
        self._current: dict[str, Report] = {}
        self._round = 0

    @property
    def rounds(self) -> int:
        return self.best.rounds if self.best else 0

    def is_finished(self, now: float) -> bool:
        return self.proven

    def reopen(self) -> None:
        """Ask for a new proof."""
        self.proven = False

    @property
    def links(self) -> Sequence[Link]:
        """Those of the result, with the gains that the control nodes hold."""
        return self.best.network.links if self.best else ()

    def take(self, name: str, report: Report, now: float) -> None:
        self.view.take(name, report, now)
        if report.cell and name in self._queues:
            self._queues[name].append(report)

    def update(self, now: float, *, settle: bool = True) -> None:
        """Certify what is complete. With `settle`, stop at the first round that is proven."""
        answering = self.view.answering(now)
        queues = {name: queue for name, queue in self._queues.items() if name in answering}
        gap = self.view.roster.settings.gap
        if not queues:
            self.best = None
        while not (settle and self.proven) and self._next_round(queues):
            reports = answering | {name: self._current[name] for name in queues}
            snapshot = self.view.snapshot(reports)
            if self.history and self.history[-1].rounds == snapshot.rounds:
                self.history.pop()
            self.history.append(Figures.of(snapshot))
            is_current = self.view.is_current(snapshot, answering)
            self.proven = snapshot.gap <= gap and is_current and not self.view.stale(reports)
            comparable = self.best is not None and self.best.network is snapshot.network
            self.best = snapshot.or_better(self.best if comparable else None, gap)

    def result(self, now: float) -> Result:
        result = self.view.result(now, self.best)
        return result.model_copy(update={"converged": result.converged and self.proven})

    def _next_round(self, queues: dict[str, deque[Report]]) -> bool:
        """Move on to the next round that every busy cell has reported. False if there is none."""
        while any(queues.values()) and all(queue or self._rests(n) for n, queue in queues.items()):
            self._round = max(
                self._round, min(queue[0].round for queue in queues.values() if queue)
            )
            for name, queue in queues.items():
                while queue and (queue[0].round <= self._round or name not in self._current):
                    self._current[name] = queue.popleft()
            if self._round:
                return True
        return False

    def _rests(self, name: str) -> bool:
        report = self._current.get(name)
        return bool(report and report.cell and report.cell.idle)
