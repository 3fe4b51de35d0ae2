"""What each kind of agent does. Roles do no I/O, so the same objects run in the simulator."""
