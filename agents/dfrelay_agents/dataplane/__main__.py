"""The forwarder's process. It ends when its agent does, and the tunnel goes with it."""

import gc
import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from multiprocessing.connection import Connection

from dfrelay_agents.dataplane.air_loop import AirLoop
from dfrelay_agents.dataplane.loop import ForwarderLoop
from dfrelay_agents.dataplane.punctuality import ask_for_prompt_wakeups


def main() -> None:
    """It takes three descriptors, and two more where the control plane is on the air.

    The agent then says how to make the switch, and what to undo.
    """
    for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
        signal.signal(number, signal.SIG_IGN)
    descriptor, tunnel, radio, *for_control = map(int, sys.argv[1:])
    make_switch, undo = (agent := Connection(descriptor)).recv()
    ask_for_prompt_wakeups()
    with socket.socket(fileno=radio) as air:
        air.setblocking(False)
        kind = AirLoop if for_control else ForwarderLoop
        forwarder = kind(agent, tunnel, air, make_switch(), *for_control)
        gc.freeze()
        # The agent has gone, or else the tunnel, and then the agent starts another forwarder.
        with suppress(EOFError, OSError):
            while True:
                forwarder.step()
    os.close(tunnel)
    for command in undo:
        subprocess.run(command, capture_output=True)


if __name__ == "__main__":
    main()
