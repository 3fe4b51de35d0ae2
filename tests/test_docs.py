"""The commands, code and links that the docs show."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import typer.main
import yaml

import dfrelay
from dfrelay_deploy.cli.app import app
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language, pages=PAGES):
    pattern = re.compile(f"^```{language}\n(.*?)^```", re.DOTALL | re.MULTILINE)
    return [block for page in pages for block in pattern.findall(page.read_text())]


def test_every_command_shown_exists_with_its_flags():
    shown = "".join(blocks("sh")).replace("\\\n", " ")
    lines = re.findall(r"^(?:\S*/)?dfrelay (.*)", shown, re.MULTILINE)
    assert len(lines) > 10
    for line in lines:
        command, words = typer.main.get_command(app), shlex.split(line, comments=True)
        while hasattr(command, "commands"):
            command = command.commands[words.pop(0)]
        known = {flag for parameter in command.params for flag in parameter.opts}
        assert {word for word in words if word.startswith("--")} <= known | {"--help"}, line


@pytest.mark.system
@pytest.mark.timeout(300)
@pytest.mark.parametrize("block", blocks("sh", [ROOT / "docs/commands.md"]), ids=lambda b: b[8:14])
def test_the_commands_run_as_shown(block, tmp_path):
    """Those on other pages need Docker, hosts or a radio, and have tests of their own."""
    path = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    script = f"trap 'kill $(jobs -p) 2>/dev/null || true' EXIT\n{block}"
    assert (
        subprocess.run(["bash", "-ec", script], cwd=tmp_path, env=os.environ | path).returncode == 0
    )


def test_the_python_shown_runs():
    (code,) = blocks("python", [ROOT / "docs/files.md"])
    exec(code, names := {})
    assert names["result"].converged


def test_the_scenario_shown_is_solved():
    (text,) = blocks("yaml", [ROOT / "docs/files.md"])
    assert dfrelay.solve(dfrelay.load(yaml.safe_load(text))).converged


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_between_pages_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
