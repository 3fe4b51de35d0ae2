"""What forwarding asks of Linux: a tunnel, and the radio."""

import errno
import fcntl
import os
import socket
import struct
import subprocess
from collections.abc import Iterable
from ipaddress import IPv6Address
from pathlib import Path

from dfrelay_agents.dataplane.table import EVERYONE, PORT
from dfrelay_agents.files.programs import find_program

_TUNSETIFF, _IFF_TUN, _IFF_NO_PI, _IFF_UP = 0x400454CA, 0x1, 0x1000, 0x1
_SIOCGIFFLAGS, _SIOCGIFMTU, _SIOCGIFHWADDR, _IPV6_DONTFRAG = 0x8913, 0x8921, 0x8927, 62
_LINK_SCOPE, _TENTATIVE_OR_FAILED = 0x20, 0x48
_TIMEOUT = 5.0
_SOCKET_BUFFER = 1 << 20


class MissingError(Exception):
    """Something that forwarding needs, and how to get it, in one line."""


def program(name: str) -> str:
    if path := find_program(name):
        return path
    package = name if name == "iw" else "iproute2"
    raise MissingError(f"{name} is not installed; run `apt install {package}`")


def batch(name: str, lines: Iterable[str], *flags: str) -> str:
    done = subprocess.run(
        [program(name), *flags, "-batch", "-"],
        input="".join(f"{line}\n" for line in lines),
        capture_output=True,
        errors="replace",
        timeout=_TIMEOUT,
    )
    if done.returncode:
        raise MissingError(f"{name} failed: {' '.join(done.stderr.split())}")
    return done.stdout


def open_tunnel() -> tuple[int, str]:
    """A descriptor and a name. When the descriptor closes, so go its routes and its queues."""
    try:
        descriptor = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    except OSError as error:
        raise MissingError(
            f"/dev/net/tun: {error.strerror}; run `modprobe tun`, or give the container that device"
            " (under Swarm, avoid runc 1.2.0 to 1.2.3)"
        ) from None
    try:
        request = struct.pack("16sH22x", b"dfrelay%d", _IFF_TUN | _IFF_NO_PI)
        name = fcntl.ioctl(descriptor, _TUNSETIFF, request)[:16]
    except PermissionError:
        os.close(descriptor)
        raise MissingError("the agent lacks CAP_NET_ADMIN; grant it, or run as root") from None
    return descriptor, name.rstrip(b"\0").decode()


def is_up(interface: str) -> bool:
    try:
        return bool(_ask_about(interface, _SIOCGIFFLAGS) & _IFF_UP)
    except OSError:
        raise MissingError(
            f"there is no interface {interface}; plug it in, or correct forwarding.interface"
        ) from None


def link_local_address(interface: str) -> tuple[str, int]:
    """With the interface's index, which changes when a driver makes it anew."""
    if not is_up(interface):
        raise MissingError(f"{interface} is down; bring it up, and join the network")
    index = socket.if_nametoindex(interface)
    table = Path("/proc/net/if_inet6")
    for line in table.read_text(errors="replace").splitlines() if table.exists() else ():
        digits, _, _, scope, flags, name = line.split()
        is_usable = int(scope, 16) == _LINK_SCOPE and not int(flags, 16) & _TENTATIVE_OR_FAILED
        if name == interface and is_usable:
            return str(IPv6Address(int(digits, 16))), index
    raise MissingError(
        f"{interface} has no IPv6 link-local address; join the network, with IPv6 on"
    )


def open_radio(interface: str, address: str, index: int) -> socket.socket:
    radio = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
    try:
        radio.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _SOCKET_BUFFER)
        # A datagram that is too large must be lost, and not cut up, so that its size is found out.
        radio.setsockopt(socket.IPPROTO_IPV6, _IPV6_DONTFRAG, 1)
        radio.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_LOOP, 0)
        radio.bind((address, PORT, 0, index))
    except OSError as error:
        radio.close()
        is_taken = error.errno == errno.EADDRINUSE
        cure = "give each node a radio of its own" if is_taken else "check it with `ip address`"
        raise MissingError(f"port {PORT} of {interface}: {error.strerror}; {cure}") from None
    return radio


def open_ear(interface: str, index: int) -> socket.socket:
    """A socket for what neighbours send to everyone."""
    return open_radio(interface, EVERYONE, index)


def mac_address(interface: str) -> str:
    return _ask(interface, _SIOCGIFHWADDR)[2:8].hex(":")


def _ask(interface: str, question: int) -> bytes:
    request = struct.pack("16s24x", os.fsencode(interface))
    with socket.socket(type=socket.SOCK_DGRAM) as any_socket:
        return fcntl.ioctl(any_socket, question, request)[16:]


def _ask_about(interface: str, question: int) -> int:
    return int(struct.unpack_from("i", _ask(interface, question))[0])


def raise_mtu(interface: str, mtu: int) -> list[str]:
    """Returns the command that undoes it, which is empty if the MTU was large enough."""
    found = _ask_about(interface, _SIOCGIFMTU)
    if found >= mtu:
        return []
    command = [program("ip"), "link", "set", "dev", interface, "mtu"]
    if subprocess.run([*command, str(mtu)], capture_output=True, timeout=_TIMEOUT).returncode:
        raise MissingError(f"{interface} refuses an MTU of {mtu}; set forwarding.mtu to {found}")
    return [*command, str(found)]
