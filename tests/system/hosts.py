"""Containers that stand in for Raspberry Pis: systemd, sshd, a user with sudo, and no internet."""

import contextlib
import os
import secrets
import shutil
import subprocess
from dataclasses import dataclass

from tests.support import require, wait_for
from tests.system.images import debian_image_with, docker

# systemd must write to its cgroups. With a cgroup namespace, these are the container's own.
# Docker turns IPv6 off on eth0, and Linux forgets that setting below an MTU of 1280.
# Raspberry Pi OS keeps its journal in memory, through a file of that rank.
_BOOT = """
for folder in /sys/fs/cgroup /sys/fs/cgroup/systemd; do mount -o remount,bind,rw $folder; done
chmod 666 /dev/net/tun  # As udev would.
mtu=$(cat /sys/class/net/eth0/mtu) && ip link set eth0 mtu 1279 && ip link set eth0 mtu $mtu
mkdir -p /usr/lib/systemd/journald.conf.d
printf '[Journal]\\nStorage=volatile\\n' > /usr/lib/systemd/journald.conf.d/40-volatile.conf
exec /lib/systemd/systemd
"""
_ADD_USER = """
useradd --create-home --password '*' pi
echo 'pi ALL=(ALL) NOPASSWD: ALL' > /etc/sudoers.d/pi
install -d -o pi /home/pi/.ssh
cat > /home/pi/.ssh/authorized_keys
"""


@dataclass(frozen=True)
class Host:
    container: str

    @property
    def address(self):
        template = "{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}"
        return docker("inspect", "--format", template, self.container)

    def sh(self, script, stdin=""):
        return docker("exec", "--interactive", self.container, "sh", "-ec", script, input=stdin)

    def as_owner_of(self, pid, script):
        """Run a script as the user and group of a process."""
        ids = self.sh(f"stat -c '--reuid=%u --regid=%g' /proc/{pid}/")
        return self.sh(f"setpriv {ids} --clear-groups sh -e", script)

    def power_on(self):
        docker("start", self.container)
        wait_for(lambda: self.sh("systemctl is-active ssh 2>&1 || true") == "active", 60)

    def power_off(self):
        docker("kill", self.container)

    def pull_cable(self):
        template = "{{range $name, $_ := .NetworkSettings.Networks}}{{$name}}{{end}}"
        docker(
            "network",
            "disconnect",
            docker("inspect", "--format", template, self.container),
            self.container,
        )

    def agents(self):
        """The process id of each agent that runs."""
        units = self.sh("systemctl show --property=Id,MainPID 'dfrelay@*'")
        found = [dict(line.split("=") for line in each.split()) for each in units.split("\n\n")]
        return {
            each["Id"].removeprefix("dfrelay@").removesuffix(".service"): int(each["MainPID"])
            for each in found
            if each and each["MainPID"] != "0"
        }


@contextlib.contextmanager
def shared_air(hosts, interface):
    """Gives each host an interface that is down, on a bridge in a namespace of its own.

    Yields a function that switches a host on, and plugs such an interface into it.
    """
    require(os.geteuid() == 0, "needs root")
    with subprocess.Popen(
        ["unshare", "--net", "sh", "-c", "echo; cat"], stdin=-1, stdout=-1
    ) as air:
        air.stdout.readline()

        def ip(line):
            subprocess.run(
                ["nsenter", f"--target={air.pid}", "--net", "ip", *line.split()], check=True
            )

        def plug(host):
            pid = docker("inspect", "--format", "{{.State.Pid}}", host.container)
            ip(f"link add to{pid} up master air type veth peer name {interface} netns {pid}")

        def switch_on(host):
            host.power_on()
            plug(host)

        ip("link add air up type bridge mcast_snooping 0")
        for host in hosts:
            plug(host)
        yield switch_on


def host_image():
    return debian_image_with("systemd", "openssh-server", "sudo", "iproute2")


@contextlib.contextmanager
def running_hosts(names, folder, shared=()):
    """Yields the hosts by name, and writes SSH's `key` and `known_hosts` into `folder`.

    Each host can read the `shared` folders of this machine, at the same paths.
    """
    require(shutil.which("ssh") and shutil.which("ssh-keygen"), "needs OpenSSH's client")
    image = host_image()
    subprocess.run(
        ["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / "key"], check=True
    )
    with contextlib.ExitStack() as stack:
        network = docker("network", "create", "--internal", f"dfrelay-test-{secrets.token_hex(4)}")
        stack.callback(docker, "network", "rm", network)
        hosts = {}
        for name in names:
            container = docker(
                *("create", f"--hostname={name}", f"--network={network}", "--env=container=docker"),
                *("--cgroupns=private", "--cap-add=SYS_ADMIN", "--tmpfs=/run", "--tmpfs=/run/lock"),
                *("--cap-add=NET_ADMIN", "--device=/dev/net/tun"),
                "--sysctl=net.ipv6.conf.default.disable_ipv6=0",
                # Some storage drivers are slow with the thousands of files of a venv.
                "--mount=type=volume,target=/opt,volume-nocopy",
                *(f"--mount=type=bind,source={path},target={path},readonly" for path in shared),
                *(image, "sh", "-c", _BOOT),
            )
            stack.callback(docker, "rm", "--force", "--volumes", container)
            hosts[name] = host = Host(container)
            host.power_on()
            host.sh(_ADD_USER, (folder / "key.pub").read_text())
            # Otherwise sudo asks a name server for the host's own name.
            host.sh(f"grep -qw {name} /etc/hosts || echo 127.0.1.1 {name} >> /etc/hosts")
            with (folder / "known_hosts").open("a") as known:
                print(host.address, host.sh("cat /etc/ssh/ssh_host_ed25519_key.pub"), file=known)
        yield hosts
