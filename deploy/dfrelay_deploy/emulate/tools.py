"""The programs that the emulator needs, and building its own."""

import hashlib
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from dfrelay_agents.files.programs import find_program
from dfrelay_deploy.terminal import tell

_MEDIUM, _CLOCK = (Path(__file__).with_name(name) for name in ("medium.cc", "clock.cc"))
_PACKAGES = {"ip": "iproute2", "tc": "iproute2", "unshare": "util-linux"}
# The shell finishes even if we are killed, so no draft is left in the cache.
_BUILD = 'out=$1; shift; g++ -std=c++20 -O2 -o "$out.$$" "$@" && mv "$out.$$" "$out"'
_MODULES = "wifi", "traffic-control", "propagation", "mobility", "network", "core"


class Programs(NamedTuple):
    medium: Path
    clock: Path
    """The library that gives a host a clock of its own."""


def prepare(*, with_babel: bool) -> Programs:
    """Raises OSError with the one command that installs what is missing."""
    if sys.platform != "linux":
        raise OSError("emulate needs the network namespaces of Linux")
    needed = _PACKAGES | ({"babeld": "babeld"} if with_babel else {})
    missing = [package for name, package in needed.items() if not find_program(name)]
    if (headers := _ns3_headers()) is None:
        missing += ["g++", "libns3-dev"]
    if missing or headers is None:
        raise OSError(f"emulate needs: sudo apt install {' '.join(dict.fromkeys(missing))}")
    # Another version of ns-3 has other libraries, so it needs another build.
    medium = _built(_MEDIUM, headers.read_bytes(), [f"-lns3-{name}" for name in _MODULES])
    flags = ["-shared", "-fPIC", "-fno-exceptions", "-fno-threadsafe-statics", "-ldl"]
    return Programs(medium, _built(_CLOCK, b"", flags))


def _ns3_headers() -> Path | None:
    """One that changes with every version of ns-3, wherever the compiler finds it."""
    if not (compiler := find_program("g++")):
        return None
    command = [compiler, "-std=c++20", "-x", "c++", "-M", "-"]
    done = subprocess.run(
        command, input="#include <ns3/wifi-phy.h>", capture_output=True, text=True
    )
    return next((Path(word) for word in done.stdout.split() if word.endswith("/wifi-phy.h")), None)


def _built(source: Path, version: bytes, flags: list[str]) -> Path:
    digest = hashlib.sha256(source.read_bytes() + version).hexdigest()[:16]
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "dfrelay")
    if (program := cache / f"{source.stem}-{digest}").exists():
        return program
    tell(f"building the {source.stem}, once")
    cache.mkdir(parents=True, exist_ok=True)
    command = ["sh", "-c", _BUILD, "dfrelay", str(program), str(source), *flags]
    if (done := subprocess.run(command, capture_output=True, errors="replace")).returncode:
        errors = (line for line in done.stderr.splitlines() if "error" in line)
        raise OSError(
            f"the {source.stem} does not build here, and is tested with g++ 12 and ns-3 3.37: "
            + next(errors, done.stderr.strip())
        )
    return program
