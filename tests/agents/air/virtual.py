"""A mesh with no wires in virtual time: real hosts, guests and switches, each on its own clock.

The air has no collisions. It delays each datagram as the emulator's medium does, and loses what is
out of range, cut off, or picked by `loss`.
"""

import copy
import heapq
import math
import random
from collections import Counter, defaultdict
from functools import partial
from itertools import combinations, count

import dfrelay
from dfrelay.model.addresses import MESH_IPV6, addresses
from dfrelay.model.gains import Gains
from dfrelay.settings import Settings
from dfrelay_agents.air.guest import Guest
from dfrelay_agents.air.host import AirHost, HostPorts
from dfrelay_agents.air.messages import Relayed
from dfrelay_agents.control.role import Ports
from dfrelay_agents.dataplane.air_switch import AirSwitch
from dfrelay_agents.dataplane.averages import TALLY_EVERY, MovingAverage
from dfrelay_agents.dataplane.cipher import Identity
from dfrelay_agents.dataplane.table import EVERYONE, SECOND, Pace, Status, Table
from dfrelay_agents.files.config import ON_AIR, Peer, Revocations, raw_key
from dfrelay_agents.radios.host import GuardedRadio
from dfrelay_agents.transport.neighbourhood import Event
from dfrelay_agents.wire import codec
from dfrelay_coordinator.observe.roster import Addressing
from dfrelay_coordinator.observe.view import View
from dfrelay_deploy.bundle import bundle
from dfrelay_deploy.networks.simulation import MemoryStore
from tests.agents.dataplane.virtual import Traffic

SETTINGS = Settings(objective="proportional-fair", gap=0.01)
_SLOWEST = Pace(265, 8 / 6)
_HEADER_BYTES = 14 + 40 + 8
_GUEST_START_SECONDS = 0.6


def on_air(tree, *, measuring=False):
    tree = copy.deepcopy(tree)
    entry = tree["forwarding"] if isinstance(tree.get("forwarding"), dict) else {}
    for node in tree["nodes"].values() if measuring else ():
        node["radio"] = {"driver": "dfrelay_deploy.emulate.radio:InterfaceRadio"}
    return tree | {"forwarding": entry | {"control": "air"}}


class Store(MemoryStore):
    revocations = Revocations()

    def load_revocations(self):
        return self.revocations

    def save_revocations(self, revocations):
        self.revocations = revocations


class Radio:
    def __init__(self, mesh, name):
        self._mesh, self._name = mesh, name

    def measure(self):
        return {}

    def listen(self):
        mesh, name = self._mesh, self._name
        return {
            n: mesh.signal_dbm(n, name) for n in mesh.hosts if n != name and mesh.hears(name, n)
        }

    def sending_dbm(self):
        return self._mesh.scenario.file.nodes[self._name].peak_dbm

    def apply(self, setpoint):
        pass

    def silence(self):
        pass


class Process:
    """An agent or a forwarder, which acts whenever it is woken or its own timer is due."""

    def __init__(self, host, act):
        self._host, self._act, self._due = host, act, math.inf
        self.is_running = True

    def wake(self, own_time=-math.inf):
        mesh = self._host.mesh
        at = max((own_time - self._host.offset) / self._host.rate, mesh.now + 1e-6)
        if at < self._due:
            self._due = at
            mesh.at(at, partial(self._ring, at))

    def _ring(self, at):
        if self.is_running and at == self._due:
            self._due = math.inf
            self.wake(self._act())


class Forwarder:
    failure, problems = None, ()

    def __init__(self, host, config):
        entry, self._host, self._mesh = config.node.forwarding, host, host.mesh
        self.life, self.address = self._mesh.random.getrandbits(48), host.address
        self.mac = "02:00:00:00:00:01"
        own = Identity(int(config.node.tunnel.address), self.life, raw_key(config.secret_key))
        guard = round(1000 * entry.guard_ms)
        self.switch = AirSwitch(own, (entry.subnet, MESH_IPV6), entry.mtu, guard)
        self.table, self.status, self.process = Table(), Status(), Process(host, self._step)
        self._free_at, self._clear_at, self._tally_at, self._average = 0.0, 0, 0, MovingAverage()

    @property
    def now(self):
        return math.ceil(self._host.now * SECOND)

    @property
    def caught_up(self):
        return self.now >= self._clear_at

    def command(self, table):
        if table != self.table:
            before, self.table = self.table, table
            self.switch.follow(table, self.now, 0)
            if table.slots != before.slots:
                self._clear_at = self.switch.clear_at
                self._mesh.at(
                    self._mesh.now + (self._clear_at - self.now + 1) / SECOND, self._host.poke
                )
            self._mesh.check_windows()
            self.process.wake()

    def close(self):
        self.process.is_running = False

    def take(self, method, *arguments):
        if self.process.is_running:
            getattr(self.switch, method)(
                *arguments, self.now, *[0] * (method in ("from_air", "from_everyone"))
            )
            self.process.wake()

    def _step(self):
        mesh, switch, host = self._mesh, self.switch, self._host
        switch.advance(self.now, 0)
        paces = {each.address: each.pace for each in self.table.neighbours.values()}
        for _, neighbour, stamp in switch.stamps:
            switch.clock.note_departure(neighbour, stamp, self.now)
        for datagram, address in [(each[0], EVERYONE) for each in switch.stamps] + switch.to_air:
            airtime = paces.get(address, _SLOWEST).duration(len(datagram) + 48) / SECOND
            self._free_at = max(self._free_at, mesh.now) + airtime
            mesh.transmit(host, datagram, address, self._free_at, airtime)
        mesh.arrived[host.name] += ((mesh.now, packet) for packet in switch.to_host)
        parcels = list(switch.to_agent)
        for each in switch.stamps, switch.to_air, switch.to_host, switch.to_agent:
            each.clear()
        for parcel in parcels if host.process.is_running else ():
            host.agent.receive_from_air(parcel, host.now)
            host.process.wake()
        if self.now >= self._tally_at:
            self._average.add(switch.tallies(), self.now)
            self._tally_at = self.now + TALLY_EVERY
        if switch.condition != self.status.condition:
            host.poke()
        self.status = Status(0, self._average.rates, switch.condition, switch.discarded)
        return min(switch.wake_at, self._tally_at) / SECOND


class Host:
    """One life of a node's host. It is also the port through which its agent runs guests."""

    key = None

    def __init__(self, mesh, name, store):
        self.mesh, self.name, self.address = mesh, name, f"fe80::{name.encode().hex()}"
        self.rate = 1 + random.Random(name).uniform(-50e-6, 50e-6)
        self.offset = mesh.random.uniform(1, 1e5)
        self.guests, self.forwarder, self.process = {}, None, Process(self, self._act)
        self._ports = Ports(store, self._open_radio, self._open_forwarder)
        host_ports = HostPorts(
            lambda parcel: self.forwarder.take("from_agent", parcel), self, store
        )
        incarnation = mesh.random.getrandbits(48)
        self.agent = AirHost(store.config, self._ports, host_ports, incarnation, self.now)
        self.process.wake()

    @property
    def now(self):
        return self.mesh.now * self.rate + self.offset

    def poke(self):
        self.agent.neighbours.news.add(Event.PORT)
        self.process.wake()

    def switch_off(self):
        self.process.is_running = False
        self.forwarder.close()
        for name in list(self.guests):
            self.stop(name)

    def start(self, file):
        def begin():
            if process.is_running:
                peers = {self.name: Peer(role="node", address=ON_AIR, key=None)}
                own, incarnation = (
                    file.model_copy(update={"peers": peers}),
                    self.mesh.random.getrandbits(48),
                )
                self.guests[file.name] = Guest(own, self._ports, incarnation, self.now), process
                self.agent.subscribed(file.name)
                self.process.wake()

        process = Process(self, partial(self._act_as, file.name))
        process.is_running = self.name not in self.mesh.unfit
        self.guests[file.name] = None, process
        self.mesh.at(self.mesh.now + _GUEST_START_SECONDS, begin)
        return Peer(role=file.role, address=ON_AIR, key=None)

    def stop(self, name):
        self.guests.pop(name)[1].is_running = False

    def has_ended(self, name):
        return not self.guests[name][1].is_running

    def _act(self):
        for topic, data in self.agent.advance(self.now):
            guest, process = self.guests.get(topic, (None, None))
            if guest:
                guest.receive(self.name, data, self.now)
                process.wake()
            elif topic in self.agent.watched:
                self.mesh.observe(data)
        return self.agent.wake_at

    def _act_as(self, name):
        guest = self.guests[name][0]
        for _, data in guest.advance(self.now):
            if self.process.is_running:
                self.agent.receive(name, data, self.now)
                self.process.wake()
        return guest.wake_at

    def _open_forwarder(self, config):
        self.forwarder = Forwarder(self, config)
        return self.forwarder

    def _open_radio(self, config):
        driver = Radio(self.mesh, self.name)
        return config.radio and GuardedRadio(
            config, self.mesh.scenario.folder, lambda: self.now, driver
        )


class AirMesh(Traffic):
    def __init__(self, tree, settings=SETTINGS, *, seed=0, secure=False):
        """All nodes start switched off."""
        self.now, self.random, self._events, self._order = 0.0, random.Random(seed), [], count()
        self.hosts, self.stores, self.arrived = {}, {}, defaultdict(list)
        self.bytes, self.airtime = Counter(), Counter()
        self.loss, self.apart, self.unfit = 0.0, frozenset(), set()
        """Nodes in `apart` hear only each other, and guests fail to start on those in `unfit`."""
        self.overlaps, self._landed_at = [], defaultdict(float)
        self.on_datagram = lambda sender, datagram, address: None
        scenario, addressing = dfrelay.load(tree), Addressing(socket_folder="virtual")
        self.follow(
            bundle.build(scenario, settings, addressing=addressing, secure=secure), scenario
        )

    @classmethod
    def running(cls, tree, *arguments, **options):
        mesh = cls(tree, *arguments, **options)
        mesh.switch_on(*mesh.stores)
        assert mesh.run_until(30, mesh.has_floors)
        return mesh

    def follow(self, built, scenario):
        """Nodes that have no file yet get the bundle's."""
        self.bundle, self.scenario = built, scenario
        self.address, self.view = addresses(scenario.file), View(built.roster, scenario, {})
        self.stores = {n: Store(config, None) for n, config in built.configs.items()} | self.stores
        self.lay_out(scenario)

    def lay_out(self, scenario, fades=()):
        """The air becomes that of this scenario, less so many dB between the pairs in `fades`."""
        self._gains, self._fades = Gains(scenario.file), dict(fades)

    def at(self, when, action):
        heapq.heappush(self._events, (max(when, self.now), next(self._order), action))

    def run_until(self, end, done=lambda: False):
        """It looks at `done` ten times in a second, and returns what that last gave."""
        while not done():
            if self.now >= end:
                return False
            stop = min(self.now + 0.1, end)
            while self._events and self._events[0][0] <= stop:
                self.now, _, action = heapq.heappop(self._events)
                action()
            self.now = stop
        return True

    def run_for(self, seconds, done=lambda: False):
        return self.run_until(self.now + seconds, done)

    def switch_on(self, *names):
        for name in names:
            self.switch_off(name)
            self.hosts[name] = Host(self, name, self.stores[name])

    def switch_off(self, name):
        if host := self.hosts.pop(name, None):
            host.switch_off()

    def watch(self, name):
        self.hosts[name].agent.subscribed(codec.STATUS_TOPIC)
        self.hosts[name].process.wake()

    def observe(self, data):
        (relayed,) = codec.decode(data, 2, codec.vocabulary_of([Relayed])).bodies
        if relayed.agent in self.bundle.roster.agents:
            self.view.take(relayed.agent, relayed.report, self.now)

    def status(self):
        return self.view.result(self.now)

    def send(self, name, packet):
        if host := self.hosts.get(name):
            host.forwarder.take("from_host", packet)

    def signal_dbm(self, sender, receiver):
        fade_db = self._fades.get(tuple(sorted((sender, receiver))), 0)
        return (
            self.scenario.file.nodes[sender].peak_dbm + self._gains.db(sender, receiver) - fade_db
        )

    def hears(self, receiver, sender):
        file = self.scenario.file
        least_dbm = file.noise_dbm + min(mode.snr_db for mode in file.modem.rates)
        is_near = (sender in self.apart) == (receiver in self.apart)
        return is_near and self.signal_dbm(sender, receiver) >= least_dbm

    def transmit(self, sender, datagram, address, ends_at, airtime):
        self.bytes[sender.name] += len(datagram) + _HEADER_BYTES
        self.airtime[sender.name] += airtime
        self.on_datagram(sender.name, datagram, address)
        for name, host in self.hosts.items():
            is_addressed = host is not sender and address in (EVERYONE, host.address)
            if is_addressed and self.hears(name, sender.name) and self.random.random() >= self.loss:
                pair, at = (sender.name, name), ends_at + self.random.uniform(0, 460e-6)
                self._landed_at[pair] = at = max(at, self._landed_at[pair] + 1e-6)
                way = "from_everyone" if address == EVERYONE else "from_air"
                self.at(at, partial(host.forwarder.take, way, datagram, sender.address))

    def holders(self, seat):
        """The hosts whose claim to it has settled."""
        duties = {n: each.agent.seats.duties(is_watched=False) for n, each in self.hosts.items()}
        return sorted(name for name, each in duties.items() if seat in each.settled)

    def reaches_everyone(self, names=None):
        names = names or self.stores
        wanted = {int(self.address[name]) for name in names}
        return all(
            name in self.hosts
            and wanted - {int(self.address[name])}
            <= self.hosts[name].forwarder.table.next_hops.keys()
            for name in names
        )

    def is_whole(self):
        """Whether the air joins all the nodes that are switched on."""
        joined = set(list(self.hosts)[:1])
        for _ in self.hosts:
            joined |= {
                name for name in self.hosts if any(self.hears(name, n) for n in joined - {name})
            }
        return len(joined) == len(self.hosts)

    def has_floors(self, streams=None):
        """Whether every source may send its floor, with a lease for it at each hop."""
        file = self.scenario.file

        def is_served(name, stream):
            host = self.hosts.get(stream.source)
            carried = host.agent.role.requesting.traffic[name].carried.values() if host else ()
            mbps = sum(rate for _, rate in carried) * file.bandwidth_mhz
            return mbps > 0 and mbps >= (stream.min_mbps or 0)

        return all(is_served(name, file.streams[name]) for name in streams or file.streams)

    def frame_spread(self):
        """By how many microseconds the nodes' mesh times differ at this instant."""
        forwarders = [each.forwarder for each in self.hosts.values()]
        times = [each.now + each.switch.clock.correction(each.now) for each in forwarders]
        return max(times) - min(times)

    def check_windows(self):
        """Note each pair of rivals that can reach each other, and have a slot in common."""
        tables = {n: each.forwarder for n, each in self.hosts.items() if each.forwarder}
        live = {
            n: f.table for n, f in tables.items() if f.table.window and f.now < f.table.lease_ends
        }
        for a, b in combinations(live, 2):
            cells = {self.stores[name].config.node.control for name in (a, b)}
            are_rivals = len(cells) == 1 or any(cells <= set(g) for g in self.scenario.slot_groups)
            shared = any(
                x[0] < y[1] and y[0] < x[1] for x in live[a].window for y in live[b].window
            )
            if shared and are_rivals and (a in self.apart) == (b in self.apart):
                self.overlaps.append((self.now, a, b))
