"""The driver and a flowgraph that run as different users, over `ipc://`."""

import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest
import zmq

from dfrelay_agents.radios.gnuradio import GnuRadio
from tests.agents.drivers import build, setpoint
from tests.support import require, wait_for
from tests.system.flowgraph import EXAMPLE, PYTHON, Flowgraph

pytestmark = pytest.mark.system

AGENT, FLOWGRAPH = 64001, 64002


@pytest.fixture
def folder():
    require(os.geteuid() == 0, "needs root, to be other users")
    umask = os.umask(0o022)
    with tempfile.TemporaryDirectory() as name:
        Path(name).chmod(0o777)
        yield Path(name)
    os.umask(umask)


@contextmanager
def acting_as(uid):
    """In every thread, ZeroMQ's too. A new process might not be allowed to read the sources."""
    os.setresuid(uid, uid, 0)
    try:
        yield
    finally:
        os.setresuid(0, 0, 0)


@contextmanager
def driver(folder):
    addresses = {"gains": f"ipc://{folder}/5601", "setpoints": f"ipc://{folder}/5602"}
    radio = build(GnuRadio, "camera", ["gateway"], **addresses)
    try:
        yield radio
    finally:
        radio.close()


def test_gains_and_setpoints_pass_between_two_users(folder):
    require(shutil.which("gnuradio-config-info"), "needs Debian's gnuradio")
    script, scenario = shutil.copy(EXAMPLE / "flowgraph.py", folder), folder / "scenario.yaml"
    text = (EXAMPLE / "scenario.yaml").read_text()
    scenario.write_text(text.replace("tcp://127.0.0.1:", f"ipc://{folder}/"))
    user = {"user": FLOWGRAPH, "group": FLOWGRAPH, "extra_groups": [], "env": {"HOME": str(folder)}}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([PYTHON, script, scenario], cwd=folder, **user, **pipes) as process:
        try:
            flowgraph = Flowgraph(process, scenario)
            flowgraph.ask()  # It has made its sockets once it answers.
            with acting_as(AGENT), driver(folder) as radio:
                radio.apply(setpoint(0.0))
                assert wait_for(radio.measure) == {"gateway": pytest.approx(-104, abs=1)}
                wait_for(lambda: radio.measure() and flowgraph.power_mw("camera"))
        finally:
            process.kill()


def test_a_gains_socket_that_is_closed_to_the_agent_is_reported(folder):
    with zmq.Context() as context, context.socket(zmq.PUB) as sink:
        sink.bind(f"ipc://{folder}/5601")
        with acting_as(AGENT), driver(folder) as radio:
            with pytest.raises(PermissionError, match=r"may not open .*5601; .* mode 666"):
                radio.measure()
            (folder / "5601").unlink()
            assert radio.measure() == {}  # A flowgraph that has not started is no fault.
