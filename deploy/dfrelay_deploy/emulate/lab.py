"""Starting a trial in namespaces of its own, from which nothing can be left behind."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing.connection import Connection, Pipe
from pathlib import Path

from dfrelay_deploy.emulate.tools import Programs
from dfrelay_deploy.emulate.trial import Entrance, Trial, TrialResult
from dfrelay_deploy.networks.local import short_temporary_folder

LabNews = str | TrialResult | Entrance
"""A line of progress, the figures, or the way in."""

# The shell outlives the trial, so the folder goes even if we are killed.
_THEN_REMOVE = 'folder=$1; shift; "$@"; rm -rf -- "$folder"'
_POLL_SECONDS = 0.2


class Lab:
    def __init__(self, trial: Connection) -> None:
        self._trial = trial

    def events(self, stopped: Callable[[], bool]) -> Iterator[LabNews]:
        """They end with the trial, with an `Entrance`, or once `stopped()`."""
        while not stopped():
            if self._trial.poll(_POLL_SECONDS):
                if (event := self._receive()) is not None:
                    yield event
                if event is None or isinstance(event, Entrance):
                    return

    def lines(self, timeout: float) -> Iterator[str]:
        """What a trial that is kept up has to say. Raises OSError if it has failed."""
        while self._trial.poll(timeout):
            yield str(self._receive())

    def _receive(self) -> LabNews | None:
        try:
            event: LabNews | OSError | None = self._trial.recv()
        except EOFError:
            raise OSError("the emulator has ended unexpectedly") from None
        if isinstance(event, OSError):
            raise event
        return event


@contextmanager
def running(trial: Trial, programs: Programs) -> Iterator[Lab]:
    namespaces = _namespaces()
    folder = tempfile.mkdtemp(prefix="dfrelay-", dir=short_temporary_folder(room=20))
    ours, theirs = Pipe()
    inner = [sys.executable, "-P", "-m", "dfrelay_deploy.emulate", str(theirs.fileno())]
    with theirs:
        process = subprocess.Popen(
            ["sh", "-c", _THEN_REMOVE, "dfrelay", folder, *namespaces, *inner],
            env=os.environ | {"TMPDIR": folder},
            stdin=subprocess.DEVNULL,
            stdout=sys.__stderr__,
            pass_fds=[theirs.fileno()],
            start_new_session=True,
        )
    try:
        with ours:
            ours.send((trial, programs, Path(folder)))
            yield Lab(ours)
    finally:
        process.wait()
        shutil.rmtree(folder, ignore_errors=True)


def _namespaces() -> list[str]:
    """Anyone but root gets a user namespace too, and is root only there."""
    user = ["--user", "--map-root-user"] if os.geteuid() else []
    command = ["unshare", *user, "--net", "--pid", "--fork", "--kill-child"]
    if (tried := subprocess.run([*command, "true"], capture_output=True, text=True)).returncode:
        cure = "run it with sudo" if user else "a container needs --privileged for that"
        raise OSError(f"emulate may not make namespaces here ({tried.stderr.strip()}); {cure}")
    return command
