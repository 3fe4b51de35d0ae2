"""The example flowgraph, under the system's GNU Radio."""

import json
import re
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.support import ROOT, require

PYTHON = "/usr/bin/python3"
EXAMPLE = ROOT / "examples/gnuradio"


class Flowgraph:
    def __init__(self, process, scenario):
        self._process = process
        self.scenario = scenario

    def ask(self, line=""):
        """Type a line, and return the latest measurements."""
        print(line, file=self._process.stdin, flush=True)
        for answer in self._process.stdout:
            if answer.startswith("{"):  # GNU Radio logs to standard output too.
                return json.loads(answer)
        raise AssertionError("the flowgraph has ended")

    def power_mw(self, node):
        return self.ask()["power_mw"][node]


@contextmanager
def running_flowgraph():
    """Run it on a copy of its scenario, with socket files in the place of fixed ports."""
    probe = [PYTHON, "-c", "import gnuradio.zeromq, yaml"]
    present = Path(PYTHON).exists() and subprocess.run(probe, capture_output=True).returncode == 0
    require(present, "needs Debian's gnuradio")
    with tempfile.TemporaryDirectory() as folder:
        scenario = Path(folder, "scenario.yaml")
        text = (EXAMPLE / "scenario.yaml").read_text()
        scenario.write_text(re.sub(r"tcp://127\.0\.0\.1:", f"ipc://{folder}/", text))
        command = [PYTHON, EXAMPLE / "flowgraph.py", scenario]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(command, text=True, **pipes) as process:
            try:
                yield Flowgraph(process, scenario)
            finally:
                process.kill()
