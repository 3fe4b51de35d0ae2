"""Finding the system's programs."""

import os
import shutil


def find_program(name: str) -> str | None:
    """Debian keeps iw and tc in /usr/sbin, which is not on an ordinary user's PATH."""
    return shutil.which(name) or shutil.which(name, path=f"/usr/sbin{os.pathsep}/sbin")
