"""Real packets over the emulated air, beside babeld. It takes a quiet machine and 25 minutes."""

import json
from pathlib import Path

import yaml

import dfrelay
from dfrelay.model.modems import airtimes
from dfrelay.model.scenario import EXAMPLES
from dfrelay_deploy.emulate.trial import NAMES
from tests import support

LAYOUTS = {
    "building": EXAMPLES / "building.yaml",
    "street": EXAMPLES / "street.yaml",
    "orchard": Path(__file__).with_name("scenarios") / "orchard.yaml",
    "mesh": EXAMPLES / "mesh.yaml",
}
_VICTIMS = {"building": "stairs", "street": "bakery"}
_BASELINES = "babel", "babel-tuned"


def _emulated(name, *options):
    return json.loads(support.dfrelay("emulate", LAYOUTS[name], "--json", "-", *options).stdout)


def _floors_met(name, outcome):
    streams = dfrelay.load(LAYOUTS[name]).file.streams
    due = {stream: each.min_mbps for stream, each in streams.items() if each.min_mbps}
    met = sum(outcome["measured"][stream]["goodput_mbps"] >= due[stream] for stream in due)
    return f"{met} of {len(due)}"


def _modem_allows(name, size):
    """The optimum with no cost but the MAC's, for frames of this size."""
    file = dfrelay.load(LAYOUTS[name]).file
    airtime = airtimes([mode.mbps for mode in file.modem.rates])
    modem = [
        {"snr_db": mode.snr_db, "mbps": 8 * size / airtime[mode.mbps].microseconds(size)}
        for mode in file.modem.rates
    ]
    changes = {
        "modem": modem,
        "forwarding": False,
        "bandwidth_mhz": 20,
        "noise_dbm": file.noise_dbm,
    }
    tree = yaml.safe_load(LAYOUTS[name].read_text()) | changes
    return dfrelay.solve(dfrelay.load(tree)).total_mbps


def udp():
    allows = (f"over what the modem allows, {size:,} bytes" for size in (1500, 2296))
    yield "UDP", "promised, Mbit/s", *allows, "delivered, worst stream", "floors met"
    for name in LAYOUTS:
        outcome = _emulated(name)
        served = [each for each in outcome["measured"].values() if each["promised_mbps"]]
        promised = sum(each["promised_mbps"] for each in served)
        yield (
            name,
            f"{promised:.2f}",
            *(f"{promised / _modem_allows(name, size):.0%}" for size in (1500, 2296)),
            f"{min(each['goodput_mbps'] / each['promised_mbps'] for each in served):.1%}",
            _floors_met(name, outcome),
        )


def tcp():
    yield "TCP", "system", "Mbit/s", "ratio", "floors met", "delay, ms", "radiated mW", "mJ/Mbit"
    for name in list(LAYOUTS)[:3]:
        ours = _emulated(name, "--traffic", "tcp")
        # What babeld delivers depends on the routes that it happens to settle on.
        theirs = []
        for baseline in _BASELINES:
            runs = (_emulated(name, "--traffic", "tcp", "--baseline", baseline) for _ in range(3))
            theirs += sorted(runs, key=lambda outcome: outcome["total_mbps"])
        for each in ours, *theirs:
            delays = [s["delay_ms"] for s in each["measured"].values() if s["delay_ms"]]
            yield (
                name * (each is ours),
                NAMES[each["system"]],
                f"{each['total_mbps']:.2f}",
                f"{ours['total_mbps'] / each['total_mbps']:.2f}" * (each is not ours),
                _floors_met(name, each),
                f"{min(delays):.0f} to {max(delays):.0f}",
                f"{each['radiated_mw']:.0f}",
                f"{each['radiated_mw'] / each['total_mbps']:.1f}",
            )


def killed_relay():
    yield "longest pause of TCP, seconds", "dfrelay", *(NAMES[each] for each in _BASELINES)
    for name, victim in _VICTIMS.items():
        ours = _emulated(name, "--compare", "--kill", victim, "--seconds", 40)
        outcomes = ours, ours["baseline"], ours["tuned_baseline"]
        for stream in ours["measured"]:
            pauses = (each["measured"][stream]["longest_pause_s"] for each in outcomes)
            yield f"{name} without {victim}: {stream}", *(f"{each:.1f}" for each in pauses)
