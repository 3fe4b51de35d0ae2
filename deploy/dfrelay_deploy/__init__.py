"""The command line, and the ways to start a network: local, simulated, Compose, cluster."""
