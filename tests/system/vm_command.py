"""Run a command in the virtual machine of `vm.py`. As a script: vm_command.py PORT PROGRAM ...

It imports little, since it starts once for each forwarded command.
"""

import base64
import os
import shlex
import socket
import sys


def run(port, command, timeout=60):
    """The exit status, output and errors of one line of shell."""
    assert "\n" not in command
    # The tag tells this answer from one that a killed caller left unread.
    tag = os.urandom(4).hex()
    with socket.socket(socket.AF_UNIX) as line:
        # QEMU serves one connection at a time, so callers take turns.
        line.connect(str(port))
        line.settimeout(timeout)
        line.sendall(f"{tag} {command}\n".encode())
        for answer in line.makefile():
            if answer.startswith(tag):
                _, status, *streams = answer.split(":")
                return int(status), *(base64.b64decode(s).decode() for s in streams)
    raise ConnectionError("the virtual machine has ended")


if __name__ == "__main__":
    status, output, errors = run(sys.argv[1], shlex.join(sys.argv[2:]))
    sys.stdout.write(output)
    sys.stderr.write(errors)
    sys.exit(status)
