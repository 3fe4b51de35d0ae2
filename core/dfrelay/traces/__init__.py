"""Reading measured RSSI, a row at a time, from K7 traces and plain CSV."""

from dfrelay.traces.names import node_name
from dfrelay.traces.reader import DEFAULT_POWER_DBM, Sample, Trace

__all__ = ["DEFAULT_POWER_DBM", "Sample", "Trace", "node_name"]
