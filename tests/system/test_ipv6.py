"""Real agents in a network namespace of their own, where their host's name has only IPv6."""

import json
import shlex
import subprocess

import pytest

from tests.support import DFRELAY, dfrelay, require

pytestmark = pytest.mark.system
ALONE = ["unshare", "--map-root-user", "--net", "--mount", "--pid", "--kill-child"]


def status(tmp_path, setup):
    require(subprocess.run([*ALONE, "true"]).returncode == 0, "needs namespaces")
    dfrelay("bundle", "lab", "--out", tmp_path / "net", "--host", "*=six.test")
    (tmp_path / "hosts").write_text("fd00:7::1 six.test\n")
    command = shlex.join(DFRELAY)
    script = f"mount --bind hosts /etc/hosts; ip link set lo up; {setup.format(command)}"
    return subprocess.run(
        [*ALONE, "sh", "-ec", script], cwd=tmp_path, capture_output=True, text=True
    )


def test_agents_converge_over_a_name_with_only_ipv6(tmp_path):
    done = status(
        tmp_path,
        "ip address add fd00:7::1/128 dev lo nodad; "
        "for file in net/agents/*; do {0} agent $file & done; {0} status net --wait 60 --json -",
    )
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["converged"]


def test_status_says_that_there_is_no_route(tmp_path):
    done = status(tmp_path, "{0} status net")
    assert done.returncode == 1
    assert "it has only IPv6, which fails ([fd00:7::1]: Network is unreachable)" in done.stderr
