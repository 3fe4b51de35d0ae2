"""Real agents and real switches in virtual time, on an air that loses nothing unless told to."""

import math
import struct
from collections import defaultdict
from functools import partial
from ipaddress import ip_address

import dfrelay
from dfrelay.model.addresses import MESH_IPV6, addresses
from dfrelay.settings import Settings
from dfrelay_agents.dataplane.averages import TALLY_EVERY, MovingAverage
from dfrelay_agents.dataplane.cipher import Identity
from dfrelay_agents.dataplane.datagrams import IN_WINDOW
from dfrelay_agents.dataplane.switch import Switch
from dfrelay_agents.dataplane.table import SECOND, Status, Table
from dfrelay_agents.transport.neighbourhood import Event
from dfrelay_deploy.networks.simulation import Simulation
from tests.agents.safety import SafetyCheck


def udp(source, destination, size, port=9, mark=0):
    """A packet with `size` bytes of payload, which begins with `mark`."""
    source, destination = ip_address(source), ip_address(destination)
    body = struct.pack("!HHHHI", 4000, port, 8 + size, 0, mark).ljust(8 + size, b"\0")
    if source.version == 4:
        header = struct.pack("!BxH4xBB2x", 0x45, 20 + len(body), 64, 17)
    else:
        header = struct.pack("!B3xHBB", 0x60, len(body), 17, 64)
    return header + source.packed + destination.packed + body


class VirtualForwarder:
    failure, problems = None, ()

    def __init__(self, mesh, config):
        entry, self._mesh, self.name = config.node.forwarding, mesh, config.name
        self.life, self.address = (
            mesh._random.getrandbits(48),
            f"fe80::{config.name.encode().hex()}",
        )
        own = Identity(int(config.node.tunnel.address), self.life, None)
        guard = round(1000 * entry.guard_ms)
        self.switch = Switch(own, (entry.subnet, MESH_IPV6), entry.mtu, guard)
        self.table, self.status, self.is_closed = Table(), Status(), False
        self._alarm, self.air_free_at, self._clear_at = math.inf, 0.0, 0
        self._average = MovingAverage()
        mesh.at(mesh.now, self._tally)

    @property
    def clocks(self):
        """Its own time, and the offset to the wall clock, on which all nodes agree."""
        now = math.ceil(self._mesh._clock(self.name) * SECOND)
        return now, round(self._mesh.now * SECOND) - now

    @property
    def caught_up(self):
        return self.clocks[0] >= self._clear_at

    def command(self, table):
        if table != self.table:
            before, self.table = self.table, table
            self.switch.follow(table, *self.clocks)
            if table.slots != before.slots:
                self._clear_at = self.switch.clear_at
                self._at(self._clear_at, partial(self._mesh.poke, self.name))
            self._mesh.at(self._mesh.now, self.step)

    def close(self):
        self.is_closed = True

    def hear(self, datagram, address):
        self.switch.from_air(datagram, address, *self.clocks)
        self.step()

    def step(self):
        if self.is_closed:
            return
        mesh, switch = self._mesh, self.switch
        switch.advance(*self.clocks)
        for datagram, address in switch.to_air:
            (neighbour,) = (n for n in self.table.neighbours.values() if n.address == address)
            size, start = len(datagram) + 48 + 16, max(self.air_free_at, mesh.now)
            self.air_free_at = start + neighbour.pace.duration(size) / SECOND
            if datagram[9] & IN_WINDOW:
                mesh.in_windows.append((start, self.air_free_at, self.name))
            if not mesh.loses(self.name, neighbour.name, size):
                mesh.at(
                    self.air_free_at, partial(mesh.land, neighbour.name, datagram, self.address)
                )
        mesh.arrived[self.name] += ((mesh.now, packet) for packet in switch.to_host)
        switch.to_air.clear()
        switch.to_host.clear()
        if switch.condition != self.status.condition:
            mesh.poke(self.name)
        self.status = Status(
            0, self._average.rates, switch.condition, switch.discarded, None, switch.losses()
        )
        if not self.clocks[0] < self._alarm <= switch.wake_at:
            self._alarm = switch.wake_at
            self._at(self._alarm, self.step)

    def _tally(self):
        if not self.is_closed:
            self._average.add(self.switch.tallies(), now := self.clocks[0])
            self.status = self.status._replace(tallies=self._average.rates)
            self._at(now + TALLY_EVERY, self._tally)

    def _at(self, own_time, action):
        if own_time < math.inf:
            self._mesh.at(self._mesh.now + max(own_time - self.clocks[0], 1) / SECOND, action)


class Traffic:
    """Packets for a virtual mesh, which has `send`, `at`, `address` and `arrived`."""

    def stream(self, source, destination, mbps, seconds, size=1400, port=9):
        """Each packet is marked with the microsecond at which it is sent."""
        period, ends = 8 * size / mbps / 1e6, (self.address[source], self.address[destination])
        for number in range(round(seconds / period)):
            at = self.now + number * period
            self.at(at, partial(self.send, source, udp(*ends, size, port, round(at * SECOND))))

    def received(self, source, destination, since=0.0, port=9):
        """The time of each packet's arrival, its delay, and its payload."""
        return [
            (at, at - int.from_bytes(packet[28:32]) / SECOND, len(packet) - 28)
            for at, packet in self.arrived[destination]
            if at >= since
            and (packet[9], packet[12:16]) == (17, self.address[source].packed)
            and int.from_bytes(packet[22:24]) == port
        ]

    def mbps(self, source, destination, since, port=9):
        payload = sum(size for *_, size in self.received(source, destination, since, port))
        return 8 * payload / (self.now - since) / 1e6


class VirtualMesh(Traffic, Simulation):
    def __init__(self, *arguments, **options):
        self.forwarders, self.arrived, self.in_windows = {}, defaultdict(list), []
        self.loses = lambda sender, receiver, size: False
        super().__init__(*arguments, **options)
        self.address = addresses(self.scenario.file)

    @classmethod
    def running(cls, tree, **options):
        """With its plan on the air and the safety check on."""
        mesh = cls(dfrelay.load(tree), Settings(objective="proportional-fair", gap=0.01), **options)
        SafetyCheck(mesh)
        mesh.result = mesh.converge(1000)
        mesh.run_for(1)
        return mesh

    def _open_forwarder(self, config):
        if config.name in self.forwarders:
            self.forwarders[config.name].close()
        self.forwarders[config.name] = VirtualForwarder(self, config)
        return self.forwarders[config.name]

    def kill(self, name):
        super().kill(name)
        if name in self.forwarders:
            self.forwarders[name].close()

    def poke(self, name):
        if name in self.agents:
            self.agents[name].neighbours.news.add(Event.PORT)
            self._woken[name] = None

    def land(self, name, datagram, address):
        self.forwarders[name].hear(datagram, address)

    def run_for(self, seconds):
        self.run_until(self.now + seconds)

    def send(self, name, packet):
        if not (forwarder := self.forwarders[name]).is_closed:
            forwarder.switch.from_host(packet, forwarder.clocks[0])
            forwarder.step()

    def problems(self, name):
        return "; ".join(self.agents[name].role.problems())
