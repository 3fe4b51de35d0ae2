"""The driver, and the stand-in of its everyday tests, against the real iw and Linux."""

import os
import re
import subprocess
import tempfile
import time
from itertools import combinations, permutations

import pytest

from dfrelay_agents.radios.iw import IwRadio
from dfrelay_coordinator.observe.roster import read_roster
from dfrelay_coordinator.observe.watch import Watch
from tests.agents.drivers import build, setpoint
from tests.agents.radios.test_radio_iw import install_stand_in
from tests.network import network
from tests.support import wait_for
from tests.system.vm import running_machine

pytestmark = [pytest.mark.system, pytest.mark.timeout(240)]

PATH_LOSS_DB = 50
"""mac80211_hwsim's, between any two radios."""


@pytest.fixture(scope="module")
def booted():
    with running_machine(radios=4) as machine:
        yield machine, machine.join_mesh("wlan0"), machine.join_mesh("wlan1")


@pytest.fixture
def machine(booted, tmp_path, monkeypatch):
    machine = booted[0]
    machine.run("iw dev wlan0 set txpower auto")
    machine.forward("iw", tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return machine


@pytest.fixture
def wifi(booted, machine):
    defaults = {"interface": "wlan0", "stations": {"gateway": {"mac": booted[2], "power_dbm": 20}}}
    return lambda **options: build(IwRadio, "camera", ["gateway"], **defaults | options)


def power(machine, interface="wlan0"):
    return float(re.search(r"txpower (\S+) dBm", machine.run(f"iw dev {interface} info"))[1])


def test_from_start_to_end(machine, wifi):
    def is_heard_at(dbm):
        dump = machine.run("iw dev wlan1 station dump")
        return re.search(rf"\tsignal:\s+{dbm - PATH_LOSS_DB} dBm", dump)

    radio = wifi(min_power_dbm=-10)
    radio.silence()
    assert power(machine) == 20
    assert wait_for(radio.measure) == {"gateway": -PATH_LOSS_DB}

    radio.apply(setpoint(7.8))
    wait_for(lambda: is_heard_at(7))
    radio.apply(setpoint(30))
    assert power(machine) == 20
    with pytest.raises(RuntimeError, match="lowest power, 0 dBm"):
        radio.apply(setpoint(-5))
    assert power(machine) == 0
    radio.apply(setpoint(10))
    radio.silence()
    wait_for(lambda: is_heard_at(0))

    radio.close()
    wait_for(lambda: is_heard_at(20))


def test_a_fixed_power_is_restored_after_a_kill(machine, wifi):
    machine.run("iw dev wlan0 set txpower fixed 1200")
    wifi().apply(setpoint(3))
    successor = wifi()
    successor.apply(setpoint(5))
    successor.close()
    assert power(machine) == 12


def test_an_interface_that_was_down_is_not_left_at_0_dbm(machine, wifi):
    radio = wifi(interface="wlan2")
    radio.apply(setpoint(5))
    machine.run("iw dev wlan2 set type mp && ip link set wlan2 up")
    machine.run("iw dev wlan2 mesh join apart freq 2462")
    radio.close()
    assert power(machine, "wlan2") == 20


def test_the_stand_in_answers_as_iw_does(machine, tmp_path):
    def answer(folder, command):
        done = subprocess.run([folder / "iw", *command.split()], capture_output=True, text=True)
        return done.returncode, re.findall(r"\tchannel |\ttxpower .*", done.stdout), done.stderr

    (stand_in := tmp_path / "stand-in").mkdir()
    install_stand_in(stand_in)
    for setting in ("fixed 700", "fixed -500", "fixed 750", "fixed 3000", "fixed 0", "auto"):
        for command in (f"dev wlan0 set txpower {setting}", "dev wlan0 info"):
            assert answer(stand_in, command) == answer(tmp_path, command), setting
    assert answer(stand_in, "dev wlan9 info") == answer(tmp_path, "dev wlan9 info")


def test_agents_of_a_mesh_find_the_true_gains_whatever_powers_they_set(booted, machine, tmp_path):
    interfaces = {"camera": "wlan0", "hall": "wlan1", "gateway": "wlan3"}
    macs = dict(zip(interfaces, [*booted[1:], machine.join_mesh("wlan3")], strict=True))
    limits = {
        "camera": {"peak_dbm": 17},
        "hall": {"peak_dbm": 20, "power_dbm": 12},
        "gateway": {"peak_dbm": 27},
    }

    def node(name):
        stations = {other: {"mac": mac} for other, mac in macs.items() if other != name}
        options = {"interface": interfaces[name], "stations": stations}
        radio = {"driver": "iw", "interval": 1, "smoothing": 0, "options": options}
        return {"role": "both", "radio": radio, **limits[name]}

    # At the true gain, the top mode's 26 dB need 5.5 dBm. The scenario's gains ask for 14.5.
    scenario = {
        "modem": "802.11g",
        "noise_dbm": -70.5,
        "multi_hop": True,
        "nodes": {name: node(name) for name in interfaces},
        "gains": [{"from": a, "to": b, "db": -59} for a, b in combinations(interfaces, 2)],
        "streams": {"video": {"source": "camera", "destination": "gateway", "min_mbps": 1}},
        "controls": {"control": {}},
    }
    true_gains = dict.fromkeys(permutations(interfaces, 2), -PATH_LOSS_DB)

    def powers():
        return {name: power(machine, interface) for name, interface in interfaces.items()}

    try:
        with network(tmp_path, scenario) as net, Watch(read_roster(net.folder)) as watch:
            gains = {}

            def reported_gains():
                for name, report in watch.reports(0.1):
                    gains.update({(name, other): db for other, db in report.gains.items()})
                return gains

            net.start(*net.names)
            wait_for(lambda: reported_gains() == true_gains, 90)
            # What its link needs, an idle node's budget, and the regulatory limit.
            wait_for(lambda: powers() == {"camera": 6, "hall": 12, "gateway": 20})
            # Long enough for the camera's new power to have been measured.
            until = time.monotonic() + 6
            while time.monotonic() < until:
                assert reported_gains() == true_gains
            result = net.status()
            assert result["plan"]["total_mbps"] == pytest.approx(30.5, rel=0.01)
            assert not any(agent["problems"] for agent in result["network"]["agents"].values())
    finally:
        machine.run("ip link set wlan3 down && iw dev wlan1 set txpower auto")
