"""What a stack's one image is built from."""

import hashlib
import re
import sys
from dataclasses import dataclass, replace
from importlib import resources
from pathlib import Path

from dfrelay.files.text import write_atomically
from dfrelay_deploy.bundle.wheel import build_wheel, pinned_requirements

USER_ID = 10001
"""The Dockerfile's user and group."""
CONTEXT = "image"
_REQUIREMENTS = "requirements.txt"
_WHEELS = "dfrelay-*.whl"


@dataclass(frozen=True)
class Image:
    tag: str
    context: str
    dockerfile: str
    install: str
    packages: str = ""

    def for_forwarding(self) -> "Image":
        """It has a tag of its own, so that `up` builds it when `apply` switches forwarding on."""
        return replace(self, tag=f"{self.tag}-forwarding", packages="iproute2 iw")


CHECKOUT = Image("dfrelay:checkout", context="..", dockerfile="compose/Dockerfile", install=".")


def dockerfile() -> str:
    return resources.files(__package__).joinpath("Dockerfile").read_text(encoding="utf-8")


def write_context(folder: Path) -> Image:
    """The context is a folder of its own, so that no key can reach the builder."""
    context = folder / CONTEXT
    wheel = build_wheel(context)
    for older in set(context.glob(_WHEELS)) - {wheel}:
        older.unlink()
    requirements = [f"./{wheel.name}", *pinned_requirements()]
    write_atomically(context / _REQUIREMENTS, "\n".join(requirements) + "\n")
    # The pins are known to have wheels for this version of Python, and for no other.
    base = f"python:{sys.version_info.major}.{sys.version_info.minor}-slim"
    write_atomically(context / "Dockerfile", re.sub(r"python:\S+-slim", base, dockerfile()))
    return built_from(folder)


def built_from(folder: Path) -> Image:
    """The image of the stack in `folder`. Its tag follows the code, so `up` builds an upgrade."""
    context = folder / CONTEXT
    if not context.exists():
        return CHECKOUT
    parts = [context / "Dockerfile", context / _REQUIREMENTS, *sorted(context.glob(_WHEELS))]
    digest = hashlib.sha256(b"".join(part.read_bytes() for part in parts)).hexdigest()[:12]
    return Image(f"dfrelay:{digest}", CONTEXT, "Dockerfile", f"--requirement {_REQUIREMENTS}")
