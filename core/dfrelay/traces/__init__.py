"""Reading measured RSSI, a row at a time, from K7 traces and plain CSV."""
