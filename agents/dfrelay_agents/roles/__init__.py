"""An agent, and what each role does. Roles do no I/O, so the same objects run in the simulator."""
