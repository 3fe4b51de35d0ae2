"""Debian's kernel under QEMU, with real Linux Wi-Fi interfaces from mac80211_hwsim.

The guest has BusyBox and this machine's `iw`, and runs commands that come over a serial line.
It can also run this machine's other programs, from a read-only view of its files. It needs neither
root nor KVM, and has no network to the outside.
"""

import fcntl
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.support import require, wait_for
from tests.system import vm_command

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "dfrelay-tests")
_TOOLS = {
    "qemu-system-x86_64": "qemu-system-x86",
    "busybox": "busybox-static",
    "cpio": "cpio",
    "depmod": "kmod",
    "ip": "iproute2",
    "iw": "iw",
}
_KERNEL_OPTIONS = (
    *("console=ttyS0", "quiet", "panic=-1", "cryptomgr.notests", "no_timer_check"),
    # For speed. QEMU translates a program again for each address that it is loaded at.
    *("norandmaps", "mitigations=off", "init_on_alloc=0"),
)
_HOST_FILES = "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap"
_SHARING_MODULES = "virtio_pci", "9pnet_virtio", "9p"
_READY = "taking commands"
_INIT = """\
#!/bin/busybox sh
set -e
/bin/busybox --install -s /bin
export PATH=/usr/local/bin:/bin
mkdir -p /dev /proc /sys /tmp
mount -t devtmpfs dev /dev
mount -t proc proc /proc
mount -t sysfs sys /sys
mount -t debugfs debug /sys/kernel/debug
{insmods}
mkdir /host
mount -t 9p -o ro,cache=loose,msize=512000 host /host
for folder in dev proc sys; do mount -o rbind /$folder /host/$folder; done
mount -t tmpfs run /host/run
exec 3<>/dev/ttyS1
stty raw -echo <&3
set +e
echo {ready}
while read -r tag command <&3; do
  sh -c "$command" </dev/null >/tmp/out 2>/tmp/err 3>&-
  echo "$tag:$?:$(base64 -w0 /tmp/out):$(base64 -w0 /tmp/err)" >&3
done
"""


class Machine:
    def __init__(self, port):
        self._port = port

    def run(self, command):
        """Run a line of shell that must succeed, and return what it prints."""
        status, output, errors = vm_command.run(self._port, command)
        assert status == 0, f"{command}\n{output}{errors}"
        return output

    def run_hosted(self, command):
        """The same among the host's files, of which only /run is the guest's and can be written."""
        shell = ["/usr/bin/env", "PATH=/usr/sbin:/usr/bin:/sbin:/bin", "sh", "-c", command]
        return self.run(shlex.join(["chroot", "/host", *shell]))

    def forward(self, program, folder):
        """Put a script in `folder` that runs the guest's program of that name."""
        command = [sys.executable, "-IS", vm_command.__file__, str(self._port), program]
        (folder / program).write_text(f'#!/bin/sh\nexec {shlex.join(command)} "$@"\n')
        (folder / program).chmod(0o755)

    def join_mesh(self, interface):
        """Bring an interface up in the one 802.11s mesh, and return its MAC address."""
        self.run(f"iw dev {interface} set type mp && ip link set {interface} up")
        self.run(f"iw dev {interface} mesh join dfrelay freq 2412")
        return self.run(f"cat /sys/class/net/{interface}/address").strip()


@contextmanager
def running_machine(radios=2, modules=(), programs=()):
    """Boot with the interfaces wlan0, wlan1 and so on, which are down.

    `modules` are further kernel modules to load, and `programs` are further ones to copy in.
    """
    require(platform.machine() == "x86_64", "needs x86-64, as the guest runs this host's programs")
    for tool, package in _TOOLS.items():
        require(_find(tool), f"needs Debian's {package}")
    kernel = _debian_kernel()
    with tempfile.TemporaryDirectory(prefix="dfrelay-vm-") as name:
        initrd, console, port = (Path(name, part) for part in ("initrd", "console", "port"))
        modules = [f"mac80211_hwsim radios={radios}", *_SHARING_MODULES, *modules]
        _pack(initrd, kernel, modules, ["iw", *programs])
        console.touch()
        command = [
            *("qemu-system-x86_64", "-nodefaults", "-display", "none", "-no-reboot", "-m", "768"),
            *("-cpu", "Nehalem"),  # NumPy needs more than the default has.
            # While it computes, its clock counts instructions, so a busy host sets off no timeout.
            *("-icount", "shift=0"),
            *("-kernel", next(kernel.glob("boot/vmlinuz-*")), "-initrd", initrd),
            *("-append", " ".join(_KERNEL_OPTIONS)),
            *("-virtfs", _HOST_FILES),
            *("-serial", f"file:{console}", "-serial", f"unix:{port},server=on,wait=off"),
        ]
        with subprocess.Popen(command, stdin=subprocess.DEVNULL) as qemu:

            def is_ready():
                printed = console.read_text(errors="replace")
                assert qemu.poll() is None, printed
                return _READY in printed

            try:
                wait_for(is_ready, timeout=180)
                yield Machine(port)
            finally:
                qemu.kill()


def debian_package(name):
    """The folder of its files. Installing a time daemon would let it set this machine's clock."""
    return _kept(name, lambda folder: _unpack(name, folder))


def _debian_kernel():
    """Installing it instead would change how this machine boots."""
    return _kept("kernel", _unpack_kernel)


def _kept(name, unpack):
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / f"{name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (CACHE / name).exists():
            require(_find("apt-get"), f"needs apt, to fetch Debian's {name}")
            with tempfile.TemporaryDirectory(dir=CACHE) as folder:
                unpack(Path(folder)).rename(CACHE / name)
    return CACHE / name


def _unpack_kernel(folder):
    offered = _run("apt-cache", "depends", "linux-image-amd64", check=False)
    package = re.search(r"Depends: (linux-image-\S+)", offered)
    root = _unpack(package[1] if package else "linux-image-amd64", folder)
    _run("depmod", "--basedir", root, _version(root))
    return root


def _unpack(package, folder):
    _run("apt-get", "download", package, cwd=folder, check=False)
    archive = next(folder.glob("*.deb"), None)
    require(archive, f"needs to download Debian's {package}; run `apt-get update`")
    _run("dpkg-deb", "--extract", archive, folder / "root")
    return folder / "root"


def _version(kernel):
    return next(kernel.glob("boot/vmlinuz-*")).name.removeprefix("vmlinuz-")


def _pack(initrd, kernel, modules, programs):
    root = initrd.with_name("root")
    files = {"/bin/busybox": _find("busybox")}
    files |= {f"/usr/local/bin/{program}": _find(program) for program in programs}
    for program in list(files.values()):
        libraries = re.findall(r"(/\S+) \(0x", _run("ldd", program, check=False))
        files |= {library: library for library in libraries}
    insmods = {}
    modprobe = ["modprobe", "--show-depends", "-C", os.devnull, "-d", kernel, "-S"]
    for module in modules:
        needed = _run(*modprobe, _version(kernel), *module.split())
        for path, options in re.findall(r"^insmod (.+\.ko\S*)(.*)", needed, re.MULTILINE):
            inside = f"/modules/{Path(path).name}"
            files[inside] = path
            insmods.setdefault(inside, f"insmod {inside}{options}")
    for inside, source in files.items():
        copy = root / inside.lstrip("/")
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(source, copy)
    (root / "init").write_text(_INIT.format(insmods="\n".join(insmods.values()), ready=_READY))
    (root / "init").chmod(0o755)
    names = "\n".join(str(path.relative_to(root)) for path in sorted(root.rglob("*")))
    _run("cpio", "--create", "--format=newc", "--owner=0:0", "-O", initrd, cwd=root, input=names)


def _find(program):
    # /usr/sbin is not on an ordinary user's PATH.
    return shutil.which(program, path=f"{os.environ['PATH']}:/usr/sbin:/sbin")


def _run(program, *arguments, check=True, **options):
    done = subprocess.run([_find(program), *arguments], capture_output=True, text=True, **options)
    assert not check or done.returncode == 0, f"{program} {arguments}\n{done.stderr}"
    return done.stdout
