"""This very dfrelay and all that it needs, gathered here so that hosts need no internet."""

import hashlib
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

from dfrelay_deploy.bundle.wheel import build_wheel, pinned_requirements
from dfrelay_deploy.cluster.ansible import ClusterError
from dfrelay_deploy.cluster.facts import Platform

_OLDEST_GLIBC_MINOR = 17


class Releases:
    """One release for each platform. Its dependencies are downloaded once, into `cache`."""

    def __init__(self, cache: Path, scratch: Path, warn: Callable[[str], None]) -> None:
        self._cache, self._warn = cache, warn
        self._wheel, self._pins = build_wheel(scratch), pinned_requirements()
        self._code = hashlib.sha256(self._wheel.read_bytes()).hexdigest()

    def name(self, platform: Platform) -> str:
        """It changes with the code, the pins and the platform, and with nothing else."""
        return _digest(self._code, self._dependencies_name(platform))

    def archive(self, platform: Platform) -> Path:
        """Every wheel of the release. It lasts as long as the scratch folder."""
        path = self._wheel.with_name(f"{self.name(platform)}.tar")
        if not path.exists():
            with tarfile.open(path, "w") as archive:
                for wheel in (self._wheel, *sorted(self._dependencies(platform).glob("*.whl"))):
                    archive.add(wheel, wheel.name)
        return path

    def _dependencies_name(self, platform: Platform) -> str:
        return _digest(*self._pins, *platform)

    def _dependencies(self, platform: Platform) -> Path:
        folder = self._cache / self._dependencies_name(platform)
        if folder.exists():
            return folder
        self._cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=self._cache) as scratch:
            draft, wanted = Path(scratch, "wheels"), [str(self._wheel), "pip"]
            # The versions here may have no wheel for another Python.
            if unavailable := download([*self._pins, *wanted], platform, draft):
                shutil.rmtree(draft, ignore_errors=True)
                if problem := download(wanted, platform, draft):
                    raise ClusterError(
                        f"cannot gather wheels for {_describe(platform)} ({problem}); connect this "
                        "machine to a package index, or name a folder of wheels in PIP_FIND_LINKS"
                    )
                self._warn(
                    f"hosts with {_describe(platform)} get the newest dependencies that fit them, "
                    f"not the versions installed here ({unavailable})"
                )
            (draft / self._wheel.name).unlink()
            draft.rename(folder)
        return folder


def download(requirements: Sequence[str], platform: Platform, folder: Path) -> str | None:
    """Fetch the wheels that `platform` needs for `requirements`. Returns why not, if it fails."""
    # pip does not take one glibc to stand for the older ones.
    minors = range(int(platform.glibc.split(".")[1]), _OLDEST_GLIBC_MINOR - 1, -1)
    tags = [*(f"manylinux_2_{minor}" for minor in minors), "manylinux2014"]
    command = [
        *(sys.executable, "-m", "pip", "download", "--quiet", "--disable-pip-version-check"),
        *("--only-binary=:all:", f"--python-version={platform.python}", f"--dest={folder}"),
        *(f"--platform={tag}_{platform.machine}" for tag in tags),
    ]
    done = subprocess.run([*command, *requirements], capture_output=True, text=True)
    if "No module named pip" in done.stderr:
        raise ClusterError("pip is missing here; add it with: pip install 'dfrelay[cluster]'")
    return (done.stderr.strip().rpartition("\n")[2] or "pip failed") if done.returncode else None


def _describe(platform: Platform) -> str:
    return f"Python {platform.python} on {platform.machine}"


def _digest(*parts: str) -> str:
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:12]
