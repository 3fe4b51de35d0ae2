"""`--replay`: the radio that plays the trace back."""

import math
import os
from pathlib import Path
from typing import Any

from dfrelay.errors import InputError
from dfrelay.proposal.site import Site, many


def replay_radio(site: Site, folder: Path) -> dict[str, Any]:
    path, speed, undated = site.trace.path, site.options.replay_speed, site.survey.undated
    if speed is None or not 0 < speed < math.inf:
        raise InputError(f"--replay: {speed} is not a speed; give a number above 0, such as 60")
    if not path.is_file():
        raise InputError(f"{path}: --replay cannot read a pipe again; save it as a file")
    if undated == site.trace.used:
        raise InputError(
            f"{path}: --replay needs the time of each row; "
            "add a datetime column with dates such as 2018-01-11 16:32:22"
        )
    if undated:
        site.notes.append(f"the replay leaves out {many(undated, 'row')} with no clear date")
    file = path.parent.resolve() / path.name
    if file.anchor == folder.resolve().anchor:  # On Windows, no path leads to another drive.
        file = Path(os.path.relpath(file, folder.resolve()))
    options = {"file": file.as_posix(), "speed": speed, "tx_power_dbm": site.power_dbm}
    return {"driver": "trace", "options": options}
