"""A running `dfrelay emulate --keep`, seen from outside. It shares no code with the product."""

import ctypes
import itertools
import json
import os
import queue
import re
import shlex
import signal
import socket
import subprocess
import sys
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import yaml

_NODE_LINE = re.compile(r"\s+(\S+)\s+(\d+\.\d+\.\d+\.\d+)\s.*nsenter .*--net=(\S+)")
_AIR_LINE = re.compile(r"dfrelay air fade (.*)")
_FIRST_PORT = 7000
_STOP_SECONDS = 20


def background(job: Callable[..., object], *arguments: Any) -> None:
    def guarded() -> None:
        with suppress(OSError):  # An unreachable peer shows in the figures, as nothing received.
            job(*arguments)

    threading.Thread(target=guarded, daemon=True).start()


class EmulatedMesh:
    def __init__(
        self, pid: int, output: Iterator[str], names: set[str], dfrelay: list[str]
    ) -> None:
        self._dfrelay, self._folders = dfrelay, queue.SimpleQueue[str]()
        self.address: dict[str, str] = {}
        self._namespace: dict[str, str] = {}
        self._pid, self._ports = pid, itertools.count(_FIRST_PORT)
        said = ""
        for line in output:
            said += line
            if found := _NODE_LINE.match(line):
                self.address[found[1]], self._namespace[found[1]] = found[2], found[3]
            if set(self.address) == names:
                # A pipe that nobody reads would fill up, and stop the agents that log to it.
                background(self._read_on, output)
                return
        sys.exit(f"the mesh did not come up: {' '.join(said.split())[-300:]}")

    @contextmanager
    def inside(self, node: str) -> Iterator[None]:
        with Path("/proc/thread-self/ns/net").open() as home:
            with Path(self._namespace[node]).open() as there:
                _enter(there.fileno())
            try:
                yield
            finally:
                _enter(home.fileno())

    def socket(self, node: str, kind: int, port: int = 0) -> socket.socket:
        with self.inside(node):
            made = socket.socket(type=kind)
        made.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        made.bind(("", port))
        return made

    def port(self) -> int:
        return next(self._ports)

    def bytes_sent(self, node: str) -> int:
        return int(self._shell(node, "grep wlan0: /proc/net/dev").split(":")[1].split()[8])

    def busiest_relays(self, ends: Collection[str]) -> list[str]:
        """Those that send most in the next seconds, with the busiest first."""
        before = {node: self.bytes_sent(node) for node in self.address if node not in ends}
        time.sleep(3)
        sent = Counter({node: self.bytes_sent(node) - before[node] for node in before})
        return [node for node, size in sent.most_common() if 2 * size >= max(sent.values())]

    def change_air(self, action: str, *words: str) -> None:
        subprocess.run([*self._dfrelay, "air", action, self._folder, *words], check=True)

    def switch(self, action: str, node: str) -> None:
        """As `dfrelay air stop` or `start`, without the time that a command takes to load."""
        with socket.socket(socket.AF_UNIX) as keeper:
            keeper.connect(f"{self._folder}/keeper")
            keeper.sendall(json.dumps([action, {"node": node}]).encode() + b"\n")
            keeper.recv(1000)

    def environment(self, node: str) -> dict[str, str]:
        entries = os.fsdecode(Path(f"/proc/{self._pids_on(node)[0]}/environ").read_bytes())
        return dict(entry.partition("=")[::2] for entry in entries.split("\0"))

    def rounds(self) -> int:
        command = [*self._dfrelay, "status", self._folder, "--json", "-"]
        agents = json.loads(subprocess.run(command, capture_output=True).stdout)["network"][
            "agents"
        ]
        return int(max(each["rounds"] for each in agents.values()))

    def host_of_control(self) -> str | None:
        """The node that runs the first control node by name."""
        pids = control_nodes(self._pid)
        return next((n for n in self.address if pids and pids[min(pids)] in self._pids_on(n)), None)

    def cut_power(self, node: str) -> None:
        for pid in self._pids_on(node):
            with suppress(OSError):
                os.kill(pid, signal.SIGKILL)
        self._shell(node, "ip link set wlan0 down")

    def kill_control(self, name: str | None) -> str:
        """Kill that control node, or else the first by name. Returns which it was."""
        pids = control_nodes(self._pid)
        if (name := name or min(pids, default=None)) is None or name not in pids:
            sys.exit("the command has started no control node that could be killed")
        os.kill(pids[name], signal.SIGKILL)
        return name

    @cached_property
    def _folder(self) -> str:
        return self._folders.get(timeout=_STOP_SECONDS)

    def _pids_on(self, node: str) -> list[int]:
        pids = []
        for pid in descendants(self._pid):
            with suppress(OSError):
                pids += [pid] * Path(f"/proc/{pid}/ns/net").samefile(self._namespace[node])
        return pids

    def _read_on(self, output: Iterator[str]) -> None:
        for found in filter(None, map(_AIR_LINE.search, output)):
            self._folders.put(shlex.split(found[1])[0])

    def _shell(self, node: str, line: str) -> str:
        command = ["nsenter", f"--net={self._namespace[node]}", "sh", "-c", line]
        return subprocess.run(command, capture_output=True, text=True).stdout


@contextmanager
def running(command: list[str], names: set[str]) -> Iterator[EmulatedMesh]:
    process = subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        # A shell's background job ignores SIGINT, and would hand that on.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        assert process.stdout
        dfrelay = list(itertools.takewhile(lambda word: word != "emulate", command))
        yield EmulatedMesh(process.pid, iter(process.stdout), names, dfrelay)
    finally:
        process.send_signal(signal.SIGINT)
        with suppress(subprocess.TimeoutExpired):
            process.wait(_STOP_SECONDS)
        process.kill()


def descendants(ancestor: int) -> list[int]:
    """Only these are ever killed, since other emulations may share the machine."""
    children = defaultdict(list)
    for file in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            parent = int(file.read_bytes().rpartition(b")")[2].split()[1])
            children[parent].append(int(file.parent.name))
    found, waiting = [], [ancestor]
    while waiting:
        found += (young := children.pop(waiting.pop(), []))
        waiting += young
    return found


def control_nodes(ancestor: int) -> dict[str, int]:
    """The pid of each control node below `ancestor`, known by the file on its command line."""
    pids = {}
    for pid in descendants(ancestor):
        with suppress(OSError):
            words = os.fsdecode(Path(f"/proc/{pid}/cmdline").read_bytes()).split("\0")
            for word, file in itertools.pairwise(words):
                if word == "agent":
                    config = yaml.safe_load(Path(file).read_text())
                    if config["role"] == "control":
                        pids[config["name"]] = pid
    return pids


def _enter(namespace: int) -> None:
    if ctypes.CDLL(None, use_errno=True).setns(namespace, 0):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()), "a network namespace")
