#!/usr/bin/python3
"""Simulated radios for a dfrelay scenario. Run it with the Python that has GNU Radio.

For each node with the gnuradio driver, and each of its hops in the scenario's gains:

    setpoints -> Transmitter -+-> Meter (power)
                              +-> path loss -> + noise -> Meter (gain) -> gains

Type `SENDER RECEIVER LOSS_DB` to change a path loss. Each line that you type, an empty one too,
is answered with a line of JSON that holds the latest measurements.
"""

import argparse
import json
import math
import signal
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import pmt
import yaml
from gnuradio import analog, blocks, gr, zeromq

SAMPLE_RATE = 100_000
WINDOW = 20_000
"""Samples in one measurement: ten frames of 1,000 slots."""
PILOT_MW = 1.0
WATCHDOG_SECONDS = 5.0
"""The driver repeats its setpoint, so a longer pause means that the agent is gone."""


def amplitude(db: float) -> float:
    """A sample of amplitude 1 is 1 mW."""
    return 10 ** (db / 20)


class Transmitter(gr.sync_block):
    """Adds data, in the slots and at the powers of the setpoint, to the pilot at its input.

    A slot is two samples of opposite sign. So the signal's mean is the pilot, and its variance
    is the power of the data.
    """

    def __init__(self) -> None:
        super().__init__("transmitter", [np.complex64], [np.complex64])
        self.frame, self.valid_until = np.zeros(2), 0.0
        self.message_port_register_in(pmt.intern("setpoints"))
        self.set_msg_handler(pmt.intern("setpoints"), self.take)

    def take(self, message: Any) -> None:
        setpoint = pmt.to_python(message)
        slots = np.zeros(max(setpoint["frame_slots"], 1))
        for transmission in setpoint["transmissions"]:
            slots[transmission["slots"]] = amplitude(transmission["sending_dbm"])
        self.frame = np.kron(slots, [1, -1])
        self.valid_until = time.monotonic() + WATCHDOG_SECONDS

    def work(self, inputs: list[np.ndarray], outputs: list[np.ndarray]) -> int:
        count = len(outputs[0])
        outputs[0][:] = inputs[0]
        if time.monotonic() < self.valid_until:
            places = self.nitems_written(0) + np.arange(count)
            outputs[0] += self.frame[places % len(self.frame)]
        return count


class Meter(gr.sync_block):
    """Measures the pilot's gain and the data's power, and reports the pair (receiver, gain)."""

    def __init__(self, receiver: str) -> None:
        super().__init__("meter", [np.complex64], None)
        self.receiver = receiver
        self.pending = np.zeros(0, complex)
        self.gain_db: float | None = None
        self.power_mw: float | None = None
        self.message_port_register_out(pmt.intern("gains"))

    def work(self, inputs: list[np.ndarray], outputs: list[np.ndarray]) -> int:
        self.pending = np.concatenate([self.pending, inputs[0]])
        while len(self.pending) >= WINDOW:
            window, self.pending = np.split(self.pending, [WINDOW])
            self.measure(window)
        return len(inputs[0])

    def measure(self, samples: np.ndarray) -> None:
        self.gain_db = 10 * math.log10(abs(samples.mean()) ** 2 / PILOT_MW)
        self.power_mw = float(samples.var())
        report = pmt.cons(pmt.intern(self.receiver), pmt.from_double(self.gain_db))
        self.message_port_pub(pmt.intern("gains"), report)


class Air(gr.top_block):
    def __init__(self, scenario: dict[str, Any]) -> None:
        super().__init__("dfrelay example")
        self.noise_dbm = scenario["noise_dbm"]
        # GNU Radio does not keep blocks that are written in Python alive, so these must.
        self.transmitters: dict[str, Transmitter] = {}
        self.antennas: dict[str, Meter] = {}
        self.receivers: dict[tuple[str, str], Meter] = {}
        self.paths: dict[tuple[str, str], Any] = {}

        pilot = analog.sig_source_c(SAMPLE_RATE, analog.GR_CONST_WAVE, 0, math.sqrt(PILOT_MW))
        self.pilot = blocks.throttle(gr.sizeof_gr_complex, SAMPLE_RATE)
        self.connect(pilot, self.pilot)
        for name, node in scenario["nodes"].items():
            if node.get("radio", {}).get("driver") == "gnuradio":
                hops = {g["to"]: g["db"] for g in scenario["gains"] if g["from"] == name}
                self.add_radio(name, node["radio"]["options"], hops)

    def add_radio(self, name: str, addresses: dict[str, str], hops: dict[str, float]) -> None:
        setpoints = zeromq.sub_msg_source(addresses["setpoints"])
        gains = zeromq.pub_msg_sink(addresses["gains"])
        transport, _, place = addresses["gains"].partition("://")
        if transport == "ipc" and not place.startswith("@"):
            # The agent may run as another user, and needs write permission to connect.
            Path(place).chmod(0o666, follow_symlinks=False)
        transmitter = self.transmitters[name] = Transmitter()
        self.msg_connect(setpoints, "out", transmitter, "setpoints")
        self.connect(self.pilot, transmitter)
        self.antennas[name] = self.add_meter(transmitter, name)
        for receiver, gain_db in hops.items():
            path = self.paths[name, receiver] = blocks.multiply_const_cc(amplitude(gain_db))
            seed = len(self.paths)
            noise = analog.noise_source_c(analog.GR_GAUSSIAN, amplitude(self.noise_dbm), seed)
            heard = blocks.add_cc()
            self.connect(transmitter, path, (heard, 0))
            self.connect(noise, (heard, 1))
            meter = self.receivers[name, receiver] = self.add_meter(heard, receiver)
            self.msg_connect(meter, "gains", gains, "in")

    def add_meter(self, source: Any, receiver: str) -> Meter:
        meter = Meter(receiver)
        self.connect(source, meter)
        return meter

    def set_path_loss(self, sender: str, receiver: str, loss_db: float) -> None:
        if not 0 <= loss_db <= 300:
            raise ValueError(loss_db)
        self.paths[sender, receiver].set_k(amplitude(-loss_db))

    def measurements(self) -> dict[str, dict[str, float | None]]:
        return {
            "power_mw": {name: meter.power_mw for name, meter in self.antennas.items()},
            "gain_db": {" ".join(hop): meter.gain_db for hop, meter in self.receivers.items()},
        }


def converse(air: Air) -> None:
    for line in sys.stdin:
        try:
            if line.strip():
                sender, receiver, loss_db = line.split()
                air.set_path_loss(sender, receiver, float(loss_db))
        except (KeyError, ValueError):
            hops = ", ".join(" ".join(hop) for hop in air.paths)
            print(f"type a hop ({hops}) and its loss, from 0 to 300 dB", file=sys.stderr)
        print(json.dumps(air.measurements()), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    default = Path(__file__).with_name("scenario.yaml")
    parser.add_argument("scenario", type=Path, nargs="?", default=default)
    air = Air(yaml.safe_load(parser.parse_args().scenario.read_text()))
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    air.start()
    converse(air)
    air.wait()  # With no terminal, as in the background, it runs until it is signalled.


if __name__ == "__main__":
    main()
