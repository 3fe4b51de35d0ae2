"""This very dfrelay and what a host needs for it, gathered here so that hosts need no internet."""

import hashlib
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from dfrelay_agents.files.config import AgentConfig
from dfrelay_deploy.bundle.wheel import (
    AGENT_DEPENDENCIES,
    FORWARDER_DEPENDENCIES,
    build_wheel,
    pinned_requirements,
    requirements,
)
from dfrelay_deploy.cluster.ansible import ClusterError
from dfrelay_deploy.cluster.facts import SYSTEM_PACKAGES, HostFacts, Platform
from dfrelay_deploy.cluster.units import forwards, has_foreign_driver
from dfrelay_deploy.terminal import warn

_OLDEST_GLIBC_MINOR = 17
# The first unpacks the wheels. With the second, users add what their own drivers need.
_TOOLS = ("installer>=1.0", "pip")


class HostKind(NamedTuple):
    """All that decides what a host's release holds."""

    platform: Platform
    has_solvers: bool
    has_forwarder: bool = False

    @classmethod
    def of(cls, platform: Platform, agents: Collection[AgentConfig]) -> "HostKind":
        # A user's driver or method may import anything that comes with dfrelay.
        wanted = any(
            each.role == "coordinator"
            or (each.air and each.air.coordinator)
            or has_foreign_driver(each)
            or each.settings.method_source
            for each in agents
        )
        return cls(platform, wanted and not platform.is_32_bit, any(map(forwards, agents)))

    @property
    def dependencies(self) -> list[str]:
        """The dependencies of dfrelay that such a host gets as wheels."""
        usual = requirements() if self.has_solvers else AGENT_DEPENDENCIES
        names = [name for name in usual if name not in FORWARDER_DEPENDENCIES]
        names += FORWARDER_DEPENDENCIES if self.has_forwarder else ()
        return [n for n in names if not (self.platform.is_32_bit and n in SYSTEM_PACKAGES)]


class Releases:
    """One release for each target. Its dependencies are downloaded once, into `cache`."""

    def __init__(self, cache: Path, scratch: Path) -> None:
        self._cache = cache
        self._wheel = build_wheel(scratch)
        self._code = hashlib.sha256(self._wheel.read_bytes()).hexdigest()

    def target_for(self, host: HostFacts, agents: Collection[AgentConfig]) -> HostKind:
        """A host that stops forwarding keeps its release, so that its other agents run on."""
        least = HostKind.of(host.platform, agents)
        forwarding = least._replace(has_forwarder=True)
        return forwarding if self.name(forwarding) == host.current_release else least

    def name(self, target: HostKind) -> str:
        """A release's name changes only with the code, the pins and the platform."""
        return _digest(self._code, _dependencies_name(target))

    def archive(self, target: HostKind) -> Path:
        """Every wheel of the release. It lasts as long as the scratch folder."""
        path = self._wheel.with_name(f"{self.name(target)}.tar")
        if not path.exists():
            with tarfile.open(path, "w") as archive:
                for wheel in (self._wheel, *sorted(self._dependencies(target).glob("*.whl"))):
                    archive.add(wheel, wheel.name)
        return path

    def _dependencies(self, target: HostKind) -> Path:
        folder, platform = self._cache / _dependencies_name(target), target.platform
        if folder.exists():
            return folder
        self._cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=self._cache) as scratch:
            draft, pins = Path(scratch, "wheels"), pinned_requirements(target.dependencies)
            wanted = [*(requirements()[name] for name in target.dependencies), *_TOOLS]
            described = f"Python {platform.python} on {platform.machine}"
            # The versions here may have no wheel for another Python.
            if unavailable := download([*pins, *wanted], platform, draft):
                shutil.rmtree(draft, ignore_errors=True)
                if problem := download(wanted, platform, draft):
                    raise ClusterError(
                        f"cannot gather wheels for {described} ({problem}); connect this "
                        "machine to a package index, or name a folder of wheels in PIP_FIND_LINKS"
                    )
                warn(
                    f"hosts with {described} get the newest dependencies that fit them, "
                    f"not the versions installed here ({unavailable})"
                )
            draft.rename(folder)
        return folder


def download(wanted: Sequence[str], platform: Platform, folder: Path) -> str | None:
    """Fetch the wheels that `platform` needs for `wanted`. Returns why not, if it fails."""
    # pip does not take one glibc to stand for the older ones.
    minors = range(int(platform.glibc.split(".")[1]), _OLDEST_GLIBC_MINOR - 1, -1)
    tags = [*(f"manylinux_2_{minor}" for minor in minors), "manylinux2014"]
    command = [
        *(sys.executable, "-m", "pip", "download", "--quiet", "--disable-pip-version-check"),
        *("--only-binary=:all:", f"--python-version={platform.python}", f"--dest={folder}"),
        *(f"--platform={tag}_{platform.machine}" for tag in tags),
    ]
    done = subprocess.run([*command, *wanted], capture_output=True, text=True)
    if "No module named pip" in done.stderr:
        raise ClusterError("pip is missing here; add it with: pip install 'dfrelay[cluster]'")
    return (done.stderr.strip().rpartition("\n")[2] or "pip failed") if done.returncode else None


def _dependencies_name(target: HostKind) -> str:
    return _digest(*pinned_requirements(target.dependencies), *_TOOLS, *map(str, target.platform))


def _digest(*parts: str) -> str:
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:12]
