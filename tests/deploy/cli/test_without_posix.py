"""The real commands, in a Python that lacks what Python on Windows lacks."""

import json
import os
import subprocess
import sys

import pytest

SCRIPT = """
import os, select, signal, socket, sys, time
# These choose their own ways by the platform's name, which must stay true for compiled packages.
import asyncio, shutil, subprocess, zmq

for name in "resource fcntl pwd grp termios tty pty syslog".split():
    sys.modules[name] = None
for module, names in {
    signal: "SIGHUP SIGKILL SIGALRM SIGPIPE SIGUSR1 SIGCHLD SIGQUIT alarm setitimer",
    socket: "AF_UNIX",
    select: "poll epoll",
    time: "clock_gettime tzset",
    os: "O_DIRECTORY O_NOFOLLOW O_CLOEXEC O_NONBLOCK fork getuid geteuid getgid chown fchmod "
    "setsid killpg mkfifo fdatasync sched_getaffinity",
}.items():
    for name in names.split():
        delattr(module, name)

def as_on_windows(event, arguments):
    if event == "open" and not isinstance(arguments[0], int) and os.path.isdir(arguments[0]):
        raise PermissionError(13, "Permission denied", arguments[0])

sys.addaudithook(as_on_windows)
from dfrelay_deploy.__main__ import main
main()
"""
OUTPUTS = ["--json", "r.json", "--report", "r.html", "--history", "r.csv"]


def run(folder, *arguments, expect=0):
    """Text that is opened with no encoding would be in a code page there, so that is an error."""
    strict = ["-X", "warn_default_encoding", "-W", "error::EncodingWarning"]
    done = subprocess.run(
        [sys.executable, *strict, "-c", SCRIPT, *arguments],
        cwd=folder,
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        capture_output=True,
        encoding="cp1252",
    )
    assert done.returncode == expect, done.stderr
    return done


def test_four_commands_need_nothing_from_posix(tmp_path):
    rows = [f"2024-01-01 00:00:00,{hop}" for hop in ("a,b,-90", "a,r,-70", "r,b,-70")]
    (tmp_path / "t.csv").write_text("\n".join(["datetime,src,dst,rssi", *rows]))
    run(tmp_path, "import", "t.csv", "--out", "Ωmega.yaml", "--replay", "1", "--stream", "a:b")
    assert run(tmp_path, "check", "Ωmega.yaml").stdout.startswith(r"\u03a9mega: valid")
    for command in ("solve", "simulate"):
        assert "total rate" in run(tmp_path, command, "Ωmega.yaml", *OUTPUTS).stdout
        assert json.loads((tmp_path / "r.json").read_bytes())["name"] == "Ωmega"
        for name in OUTPUTS[1::2]:
            (tmp_path / name).unlink()


@pytest.mark.parametrize("command", ["run", "cluster"])
def test_another_command_says_what_it_needs(tmp_path, command):
    (line,) = run(tmp_path, command, "down", expect=1).stderr.splitlines()
    assert line.startswith(f"error: {command} needs") and "use Linux" in line
