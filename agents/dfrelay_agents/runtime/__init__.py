"""An agent as a process: its sockets, its signals and its main loop."""
