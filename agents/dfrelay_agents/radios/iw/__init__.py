"""Linux Wi-Fi through `iw`: each station's RSSI in, and one power and one mask of bitrates out."""

from dfrelay_agents.radios.iw.driver import IwRadio

__all__ = ["IwRadio"]
