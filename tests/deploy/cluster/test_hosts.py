"""What each host is given: its release, and its agents' users and rights."""

import re
import subprocess
import sys
from importlib.metadata import entry_points, packages_distributions

import pytest

import dfrelay as library
from dfrelay.model.entries import RadioChoice
from dfrelay.settings import Settings
from dfrelay_deploy.bundle import bundle
from dfrelay_deploy.bundle.wheel import AGENT_DEPENDENCIES, pinned_requirements
from dfrelay_deploy.cluster.ansible import PLAYBOOKS
from dfrelay_deploy.cluster.facts import Platform
from dfrelay_deploy.cluster.release import HostKind
from dfrelay_deploy.cluster.units import drop_in, has_foreign_driver, user

ARM64, ARMHF = Platform("aarch64", "3.11", "2.36"), Platform("armv7l", "3.11", "2.36", True)
RUN_WITHOUT = """
import runpy, sys
module, *absent = sys.argv[1:]
sys.modules.update(dict.fromkeys(absent))
runpy.run_module(module, run_name="__main__")
"""


@pytest.fixture(scope="module")
def configs():
    return bundle.build(library.load("lab"), Settings()).configs


def with_driver(config, driver):
    part = config.transmitter.model_copy(update={"radio": RadioChoice(driver=driver)})
    return config.model_copy(update={"transmitter": part})


def test_what_an_install_runs_exists_and_needs_only_an_agents_dependencies():
    playbook = (PLAYBOOKS / "install.yaml").read_text()
    (module,) = re.findall(r"\bdfrelay\w*(?:\.\w+)+", playbook)
    present = {"dfrelay", *(pin.split("==")[0] for pin in pinned_requirements(AGENT_DEPENDENCIES))}
    absent = [
        package
        for package, owners in packages_distributions().items()
        if not present & {re.sub("[_.]", "-", owner.lower()) for owner in owners}
        and package not in sys.stdlib_module_names
    ]
    assert {"scipy", "highspy", "clarabel", "networkx"} <= set(absent)
    subprocess.run([sys.executable, "-c", RUN_WITHOUT, module, *absent], check=True)


def test_solvers_go_only_where_they_may_be_used(configs):
    plain = [configs["control"], with_driver(configs["camera"], "trace")]
    own_driver = with_driver(configs["hall"], "mine.py:Radio")
    assert "scipy" not in HostKind.of(ARM64, plain).dependencies
    assert "scipy" in HostKind.of(ARM64, [*plain, configs["coordinator"]]).dependencies
    assert "scipy" in HostKind.of(ARM64, [*plain, own_driver]).dependencies
    assert HostKind.of(ARMHF, [own_driver]).dependencies == ["pydantic", "rich", "typer"]


def test_ciphers_go_only_to_hosts_that_forward(configs):
    mesh = bundle.build(library.load("building"), Settings()).configs
    assert "cryptography" in HostKind.of(ARM64, [mesh["camera"]]).dependencies
    assert "cryptography" not in HostKind.of(ARMHF, [mesh["camera"]]).dependencies
    others = [mesh["control"], mesh["coordinator"], configs["camera"]]
    assert "cryptography" not in HostKind.of(ARM64, others).dependencies


@pytest.mark.parametrize(
    ("driver", "rights"),
    [
        ("trace", []),
        ("iw", ["AmbientCapabilities=CAP_NET_ADMIN"]),
        ("gnuradio", ["SupplementaryGroups=radio"]),
        ("mine.py:Radio", ["SupplementaryGroups=dialout radio"]),
    ],
)
def test_rights_follow_from_the_driver_and_the_hosts_groups(configs, driver, rights):
    text = drop_in(with_driver(configs["camera"], driver), {"dialout", "radio", "sudo"})
    assert text.partition("[Service]\n")[2].splitlines() == ["User=dfrelay-camera", *rights]
    assert "After=network-online.target" in text.partition("[Service]")[0]


def test_the_needs_of_every_driver_that_we_ship_are_known(configs):
    shipped = [each for each in entry_points(group="dfrelay.radios") if each.dist.name == "dfrelay"]
    assert shipped
    assert not any(has_foreign_driver(with_driver(configs["hall"], d.name)) for d in shipped)


def test_every_agent_has_a_user_of_its_own_that_systemd_accepts():
    names = ["r1", "R1", "r.1", "r-1", "7", "x" * 23, "x" * 24, "x" * 63]
    users = set(map(user, names))
    assert len(users) == len(names)
    assert all(re.fullmatch(r"[a-z_][a-z0-9_-]{0,30}", name) for name in users)
