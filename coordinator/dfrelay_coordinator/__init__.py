"""The optional network-wide parts: the share coordinator, the observer and the monitor."""
