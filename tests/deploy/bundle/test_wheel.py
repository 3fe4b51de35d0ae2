import base64
import csv
import hashlib
import os
import subprocess
import sys
import tomllib
import zipfile
from importlib import metadata

import pytest

from dfrelay_deploy.bundle.wheel import PACKAGES, build_wheel, pinned_requirements
from tests.support import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    return build_wheel(tmp_path_factory.mktemp("wheel"))


def test_it_holds_every_package_with_its_data_and_entry_points(wheel):
    folders = PROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    assert set(PACKAGES) == {folder.split("/")[1] for folder in folders}
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
    assert {f"{package}/py.typed" for package in PACKAGES} <= set(names)
    assert "dfrelay/examples/paper.yaml" in names
    assert not [name for name in names if name.endswith(".pyc")]
    (packed,) = metadata.distributions(path=[str(wheel)])
    assert {"dfrelay", "trace"} <= packed.entry_points.names


def test_the_record_lists_every_member_with_its_hash(wheel):
    with zipfile.ZipFile(wheel) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    record = next(name for name in members if name.endswith(".dist-info/RECORD"))
    rows = {name: rest for name, *rest in csv.reader(members[record].decode().splitlines())}
    assert rows.keys() == members.keys()
    for name in members.keys() - {record}:
        digest = base64.urlsafe_b64encode(hashlib.sha256(members[name]).digest()).decode()
        assert rows[name] == [f"sha256={digest.rstrip('=')}", str(len(members[name]))]


def test_an_installed_wheel_rebuilds_itself_byte_for_byte(wheel, tmp_path):
    site = tmp_path / "site"
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-index", "--no-deps"]
    subprocess.run([*pip, "--target", site, wheel], check=True)
    assert (site / "bin" / "dfrelay").exists()
    script = (
        "import pathlib; from dfrelay_deploy.bundle import wheel; "
        "print(wheel.__file__); wheel.build_wheel(pathlib.Path('again'))"
    )
    environment = os.environ | {"PYTHONPATH": str(site)}
    used = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment)
    assert used.decode().startswith(str(site))
    assert (tmp_path / "again" / wheel.name).read_bytes() == wheel.read_bytes()


def test_pins_cover_dependencies_of_dependencies_and_no_extras():
    pins = dict(pin.split("==") for pin in pinned_requirements())
    direct = {wanted.split(">")[0] for wanted in PROJECT["project"]["dependencies"]}
    assert direct | {"pydantic-core", "typing-extensions"} <= pins.keys()
    assert not pins.keys() & {"dfrelay", "pytest", "ansible-core", "matplotlib"}
    assert pins == {name: metadata.version(name) for name in pins}
