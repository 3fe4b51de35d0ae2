"""An agent as a process: the loop between its sockets and its role."""

import gc
import logging
import os
import socket
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING

from dfrelay.errors import InputError
from dfrelay.model.entries import RadioChoice
from dfrelay_agents.control.agent import OPERATOR, Agent
from dfrelay_agents.control.role import Ports
from dfrelay_agents.dataplane.post import Post
from dfrelay_agents.dataplane.table import ForwarderPort
from dfrelay_agents.files.config import AgentConfig, Peer
from dfrelay_agents.files.store import FileStore
from dfrelay_agents.radio import Radio
from dfrelay_agents.radios.host import GuardedRadio, RadioPort, ThreadedRadio
from dfrelay_agents.runtime.guests import GuestProcesses
from dfrelay_agents.runtime.stopping import StopRequest
from dfrelay_agents.runtime.supervision import Supervisor
from dfrelay_agents.transport.neighbourhood import Event
from dfrelay_agents.transport.sockets import Context, Publisher, Subscriptions, new_context

if TYPE_CHECKING:
    from dfrelay_agents.dataplane.host import Forwarder

log = logging.getLogger(__name__)

_GIVEN_RADIO = RadioChoice.model_construct(driver="object")


def serve(
    path: Path,
    config: AgentConfig,
    health_file: Path | None = None,
    lifeline: int | None = None,
    may_have_twin: bool = False,
) -> None:
    """Give the process to one agent, until it is signalled or the pipe `lifeline` closes."""
    with StopRequest() as stop:
        stops = [stop.fileno(), *([] if lifeline is None else [lifeline])]
        supervisor = Supervisor(health_file)
        # What is loaded by the start stays, so the collector need not scan it, even at exit.
        run(
            path,
            config,
            stops,
            may_have_twin=may_have_twin,
            supervisor=supervisor,
            on_start=gc.freeze,
        )


def run(
    path: Path,
    config: AgentConfig,
    stops: list[int],
    *,
    driver: Radio | None = None,
    may_have_twin: bool = False,
    supervisor: Supervisor | None = None,
    on_start: Callable[[], object] = lambda: None,
) -> None:
    """Run until one of the descriptors can be read. `driver` replaces that of the agent's file."""
    if driver and not (config.transmitter or config.node):
        raise InputError(f"{path}: is a {config.role}, which has no radio")
    radio: ThreadedRadio | None = None
    forwarder: Forwarder | None = None

    def open_radio(config: AgentConfig) -> RadioPort | None:
        nonlocal radio
        if not config.radio:
            return None
        guarded = GuardedRadio(config, path.absolute().parent, time.monotonic, driver)
        radio = ThreadedRadio(guarded, radio)
        return radio

    def open_forwarder(config: AgentConfig) -> ForwarderPort:
        from dfrelay_agents.dataplane.host import Forwarder

        nonlocal forwarder
        far_end = forwarders_post.fileno() if config.air else None
        forwarder = Forwarder(config, forwarder, lambda: bell.send(b"!"), far_end)
        return forwarder

    with ExitStack() as cleanup:
        bell, rung = map(cleanup.enter_context, socket.socketpair())
        context = new_context()
        cleanup.callback(context.destroy, linger=0)
        # Listening comes first: a second copy of an agent must not touch the radio or the state.
        publisher = Publisher(context, config.listen, config.secret_key)
        own_radio = _GIVEN_RADIO if driver else None
        ports = Ports(FileStore(path), open_radio, open_forwarder, own_radio, may_have_twin)
        incarnation, now = int.from_bytes(os.urandom(6)), time.monotonic()
        readers: dict[int, Callable[[float], None]] = {}
        if config.air is None:
            phase = (time.time() - now) % config.timing.heartbeat
            agent = Agent(config, ports, incarnation, now, phase)
        elif config.node is None:
            from dfrelay_agents.air.guest import Guest

            agent = Guest(config, ports, incarnation, now)
        else:
            post, forwarders_post = map(cleanup.enter_context, map(closing, Post.pair()))
            guests = cleanup.enter_context(closing(GuestProcesses(config)))
            agent = _host(path, config, ports, post, guests, incarnation, readers)
        cleanup.callback(lambda: radio.wait_until_closed() if radio else None)
        cleanup.callback(lambda: forwarder.wait_until_closed() if forwarder else None)
        cleanup.callback(agent.close)
        on_start()
        log.info("%s listens on %s, pid %d", config.role, config.listen, os.getpid())

        def answer_bell(now: float) -> None:
            """Other threads ring it when the agent's ports have news."""
            rung.recv(4096)
            agent.neighbours.news.add(Event.PORT)

        readers[rung.fileno()] = answer_bell
        _Loop(agent, context, publisher, supervisor).run(stops, readers)


def _host(
    path: Path,
    config: AgentConfig,
    ports: Ports,
    post: Post,
    guests: GuestProcesses,
    incarnation: int,
    readers: dict[int, Callable[[float], None]],
) -> Agent:
    from dfrelay_agents.air.host import AirHost, HostPorts

    host_ports = HostPorts(post.send, guests, FileStore(path))
    host = AirHost(config, ports, host_ports, incarnation, time.monotonic())

    def take_parcels(now: float) -> None:
        for parcel in post.received():
            host.receive_from_air(parcel, now)

    readers[post.fileno()] = take_parcels
    return host


class _Loop:
    def __init__(
        self, agent: Agent, context: Context, publisher: Publisher, supervisor: Supervisor | None
    ) -> None:
        self._agent, self._publisher, self._supervisor = agent, publisher, supervisor
        self._peers = Subscriptions(context, agent.config.secret_key)
        self._poller = self._peers.poller
        self._poller.register(publisher.gate)
        self._poller.register(publisher.socket)
        self._followed: Mapping[str, Peer] | None = None
        self._silent: set[str] = set()
        self._beat_at = 0.0

    def run(self, stops: list[int], readers: Mapping[int, Callable[[float], None]]) -> None:
        """`readers` has what to call when one of the other descriptors can be read."""
        for descriptor in (*stops, *readers):
            self._poller.register(descriptor)
        try:
            while self._step(stops, readers):
                pass
        finally:
            self._peers.close()

    def _step(self, stops: list[int], readers: Mapping[int, Callable[[float], None]]) -> bool:
        agent, publisher, now = self._agent, self._publisher, time.monotonic()
        if agent.sockets is not self._followed:
            self._follow(agent.config, agent.sockets)
        for _, data in agent.advance(now):
            publisher.socket.send(data)
            self._poller.note_use(publisher.socket)
        self._peers.maintain(now, agent.config.timing.silence, self._cannot_hear)
        # This is done a little early, or late, if that saves waking for it alone.
        slack = min(agent.config.timing.heartbeat, 1.0) / 4
        if now >= self._beat_at - slack:
            self._beat(now)

        wait = min(agent.wake_at, self._peers.maintain_by, self._beat_at + slack) - time.monotonic()
        ready = self._poller.poll(wait)
        now = time.monotonic()
        for peer, data in self._peers.received(ready, now):
            agent.receive(peer, data, now)
        for descriptor in readers.keys() & ready:
            readers[descriptor](now)
        if publisher.gate in ready and (stranger := publisher.answer_gate()):
            problem = f"refused {stranger}, which is not that of a neighbour or the operator"
            agent.complain("a stranger", problem, now)
        if publisher.socket in ready:
            for data, sender in publisher.received():
                self._upstream(data, sender, now)
        return ready.isdisjoint(stops)

    def _follow(self, config: AgentConfig, sockets: Mapping[str, Peer]) -> None:
        self._followed, publisher = sockets, self._publisher
        self._poller.unregister(before := publisher.socket)
        publisher.admit(self._agent.admitted)
        self._poller.register(publisher.socket)
        if publisher.socket is not before:
            self._agent.watched.clear()
        peers = sockets.items()
        self._peers.follow({name: (peer.address, peer.key, [config.name]) for name, peer in peers})

    def _upstream(self, data: bytes, sender: str | None, now: float) -> None:
        agent = self._agent
        if data[:1] in (b"\0", b"\1"):
            topic = data[1:-1].decode(errors="replace")
            if data[0]:
                agent.subscribed(topic)
            else:
                agent.watched.discard(topic)
        elif sender == OPERATOR or not agent.config.secret_key:
            agent.receive_from_operator(data, now)
        else:
            agent.drop(sender or "a stranger", "only the operator may configure an agent", now)

    def _cannot_hear(self, peer: str, cause: str) -> None:
        problem = f"cannot hear {peer} at {self._agent.sockets[peer].address}: {cause}"
        self._agent.complain(peer, problem, time.monotonic())

    def _beat(self, now: float) -> None:
        neighbours, config = self._agent.neighbours, self._agent.config
        self._beat_at = now + min(config.timing.heartbeat, 1.0)
        silent = set(neighbours.silences(now))
        for peer in sorted(silent - self._silent):
            log.warning("%s has fallen silent", peer)
        for peer in sorted((self._silent - silent) & config.peers.keys()):
            log.info("%s is back", peer)
        self._silent = silent
        present = neighbours.present(config.peers, now)
        heard = sum(neighbours.incarnation_of(peer) is not None for peer in present)
        if self._supervisor:
            self._supervisor.beat(heard, len(config.peers))
        # Asking is what makes a radio that hangs show up in the log.
        self._agent.role.problems()
