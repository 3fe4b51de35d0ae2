"""A format 2 network that the measured radios could run, with routes of any length."""
