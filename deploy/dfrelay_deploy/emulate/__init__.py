"""`dfrelay emulate`: real agents and real traffic, over 802.11 in ns-3."""
