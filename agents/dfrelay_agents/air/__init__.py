"""A control plane with no wires: meeting neighbours, electing hosts, and passing letters."""
