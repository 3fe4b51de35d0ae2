"""The running monitor: an observer in the caller's thread, and a server in threads of its own."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from dfrelay_coordinator.monitor.board import Board
from dfrelay_coordinator.monitor.observer import Observer
from dfrelay_coordinator.monitor.server import Server
from dfrelay_coordinator.record.recorder import Recorder

_REFRESH_SECONDS = 1.0  # Reports come once a heartbeat, so looking sooner shows nothing new.
_GREETING_SECONDS = 3.0  # The first page waits this long for every agent to answer.
_STOP_WITHIN_SECONDS = 0.2
# A large network is looked at less often, so that the monitor leaves the processor to the agents.
_REST_PER_WORK = 4


class Monitor:
    def __init__(self, observer: Observer, server: Server, recorder: Recorder | None) -> None:
        self.url = server.url
        self._observer, self._server, self._recorder = observer, server, recorder
        self._board: Board | None = None
        self._rest, self._failing = 0.0, False

    def refresh(self, stopped: Callable[[], bool] = lambda: False) -> None:
        """Listen for about a second, or until `stopped()`, and show what was heard."""
        self._observer.follow_roster()
        self._listen(stopped)
        try:
            self._post()
        except Exception:
            # The next reports may make sense again, and under `run` the agents would end with us.
            if not self._failing:
                logging.getLogger(__name__).exception("cannot make sense of the agents' reports")
            self._failing = True
        else:
            self._failing = False
        self._server.show(None if self._failing else self._board)

    def _post(self) -> None:
        observer = self._observer
        view, now, began = observer.view, time.monotonic(), time.thread_time()
        result = view.result(now)
        notices = observer.notices
        if recorder := self._recorder:
            recorder.take(view.scenario, result, view.answering(now), now, time.time())
            notices = [*notices, recorder.problem] if recorder.problem else notices
        self._rest = _REST_PER_WORK * (time.thread_time() - began)
        if self._board:
            self._board.post(view.scenario, result, now, notices)
        else:
            self._board = Board(view.scenario, result, now)

    def _listen(self, stopped: Callable[[], bool]) -> None:
        """At first, wait for everyone: a monitor that starts must not report an outage."""
        view = self._observer.view
        timing, is_first = view.roster.timing, not (self._board or self._failing)
        if is_first:
            seconds = min(_GREETING_SECONDS, timing.silence)
        else:
            seconds = max(min(_REFRESH_SECONDS, timing.heartbeat), self._rest)
        until = time.monotonic() + seconds
        while (left := until - time.monotonic()) > 0 and not stopped():
            self._observer.listen(min(left, _STOP_WITHIN_SECONDS))
            if is_first and len(view.reports) == len(view.roster.agents):
                return


@contextmanager
def serve(
    folder: Path,
    host: str = "127.0.0.1",
    port: int = 0,
    recorder: Recorder | None = None,
    via: str | None = None,
) -> Iterator[Monitor]:
    """Serve the page of the bundle in `folder`. It is as fresh as the last `refresh`."""
    with closing(Observer(folder, via)) as observer, Server(host, port) as server:
        yield Monitor(observer, server, recorder)
