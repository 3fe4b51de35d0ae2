"""A mesh with no wires in the emulator: real processes, on hosts that each have their own clock."""

import json
import subprocess
import sys
import time

import psutil
import pytest

from dfrelay_deploy.emulate import tools
from dfrelay_deploy.emulate.clocks import HostClock
from tests.support import dfrelay, wait_for
from tests.system.emulated import assert_every_pair_reaches, kept, require_emulator, scenario_file

pytestmark = [pytest.mark.system, pytest.mark.timeout(400)]

PLACES = {"camera": [0, 0], "hall": [30, 8], "yard": [30, -10], "gateway": [60, 0]}
VIDEO = {"video": {"source": "camera", "destination": "gateway", "min_mbps": 1}}

_READ_CLOCKS = """
import threading, time
start = time.monotonic()
time.sleep(0.05), threading.Event().wait(0.05)
print(start, time.monotonic(), time.time(), time.clock_gettime(time.CLOCK_MONOTONIC_RAW))
"""


def test_a_hosts_clocks_have_their_own_offsets_and_rate_and_its_timers_still_work():
    require_emulator()
    # A thousand seconds at a tenth too fast are a hundred seconds.
    clock = HostClock(1e5, time.monotonic_ns() - 10**12, 5 * 10**12, -(7 * 10**12))
    environment = clock.environment(tools.prepare(with_babel=False).clock)
    command = [sys.executable, "-c", _READ_CLOCKS]
    printed = subprocess.run(command, env=environment, capture_output=True, timeout=20).stdout
    start, stop, today, raw = map(float, printed.split())
    assert stop - start >= 0.1
    assert stop - time.monotonic() == pytest.approx(5100, abs=10)
    assert raw - time.clock_gettime(time.CLOCK_MONOTONIC_RAW) == pytest.approx(5100, abs=10)
    assert today - time.time() == pytest.approx(-6900, abs=10)


@pytest.mark.realtime
def test_the_life_of_a_mesh_with_no_wires(tmp_path):
    require_emulator()

    def scenario(places=PLACES, **more):
        return scenario_file(
            tmp_path, places, forwarding={"control": "air"}, **{"streams": VIDEO} | more
        )

    def status(via, *flags):
        done = dfrelay("status", lab.bundle, "--via", via, "--json", "-", *flags, expect=None)
        return json.loads(done.stdout)

    with kept(scenario(), "--gap", "0.01") as lab:
        assert sorted(path.stem for path in lab.bundle.glob("agents/*")) == sorted(PLACES)
        assert_every_pair_reaches(lab, PLACES)
        assert len({lab.agent(name).environ()["DFRELAY_CLOCK"] for name in PLACES}) == len(PLACES)
        agents = status("gateway", "--wait", 30)["network"]["agents"]
        assert all(agents[name]["clock_error_us"] < 1000 for name in PLACES)
        assert "runs" in dfrelay("status", lab.bundle, "--via", "camera", expect=None).stdout
        host, control = agents["control"]["host"], lab.agent("control")
        assert control.cmdline()[-1].endswith("control.yaml") and control.parent() == lab.agent(
            host
        )

        dfrelay("air", "stop", lab.folder, host)
        wait_for(
            lambda: status("camera")["network"]["agents"]["control"].get("host") not in (None, host)
        )
        wait_for(lambda: (floors := status("camera").get("floors")) and floors["met"])
        assert not psutil.pid_exists(control.pid)
        dfrelay("air", "start", lab.folder, host)

        files = {path: path.read_bytes() for path in lab.bundle.glob("agents/*")}
        places = PLACES | {"shed": [90, 0]}
        (line,) = dfrelay("join", scenario(places), lab.bundle).stdout.splitlines()[1:]
        lab.entrances["shed"] = line[line.index("nsenter") :]
        assert_every_pair_reaches(lab, places)
        assert {path: path.read_bytes() for path in files} == files

        upload = VIDEO | {"upload": {"source": "shed", "destination": "camera", "min_mbps": 0.2}}
        dfrelay("apply", scenario(places, streams=upload), lab.bundle, "--via", "shed")
        assert status("hall", "--wait", 60)["plan"]["streams"]["upload"]["mbps"] >= 0.2

        dfrelay("revoke", "shed", lab.bundle, "--via", "camera")
        wait_for(
            lambda: "its key is revoked" in str(status("camera")["network"]["agents"]["gateway"])
        )
        assert not lab.host("shed").reaches("10.77.0.4")
        # Its replacement starts from the new file.
        dfrelay("air", "stop", lab.folder, "shed")
        dfrelay("air", "start", lab.folder, "shed")
        wait_for(lambda: lab.host("shed").reaches("10.77.0.1"))
