"""SIGTERM, Ctrl-C and a hang-up as a request, which a process looks at where it is safe to stop.

An exception raised by the signal could land anywhere: in a socket that is half closed, in a result
that is half written, or in the clean-up after an earlier signal.
"""

import signal
import socket


class StopRequest:
    """Takes the signals from `with` on, for the rest of the process's life."""

    def __enter__(self) -> "StopRequest":
        self._made = False
        self._signalled, self._alarm = socket.socketpair()
        self._alarm.setblocking(False)
        signal.set_wakeup_fd(self._alarm.fileno(), warn_on_full_buffer=False)
        self._signals = [signal.SIGTERM, signal.SIGINT]
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # As it is under nohup.
            self._signals.append(signal.SIGHUP)
        for number in self._signals:
            signal.signal(number, self._note)
        return self

    def __exit__(self, *_: object) -> None:
        # Python puts the default action back at exit, unless a signal is ignored.
        for number in self._signals:
            signal.signal(number, signal.SIG_IGN)
        signal.set_wakeup_fd(-1)
        self._signalled.close()
        self._alarm.close()

    def is_made(self) -> bool:
        return self._made

    def fileno(self) -> int:
        """Becomes readable with the request, for a loop that waits in a poll."""
        return self._signalled.fileno()

    def _note(self, *_: object) -> None:
        self._made = True
