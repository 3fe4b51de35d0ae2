"""The networks that the tables are about."""

from pathlib import Path

import yaml

from dfrelay.model.scenario import EXAMPLES
from tests.support import REFERENCE

_HERE = Path(__file__).with_name("scenarios")
_PATHS = {
    "paper": EXAMPLES / "paper.yaml",
    "grenoble": REFERENCE / "scenarios/grenoble.yaml",
    **{name: _HERE / f"{name}.yaml" for name in ("faint-60", "loud-60", "mixed-60", "field-1000")},
}
PATHS = {name: path for name, path in _PATHS.items() if path.exists()}
_SITES = "building", "paper-peak", "grenoble-motes", "grenoble-mesh", "grenoble-cooperative"
_MESHES = {name: REFERENCE / f"air/{name}.yaml" for name in _SITES}
MESHES = {name: path for name, path in _MESHES.items() if path.exists()}
MESHES["wifi-400"] = _HERE / "wifi-400.yaml"


def tree(name):
    return yaml.load((PATHS | MESHES)[name].read_text(), yaml.CSafeLoader)
