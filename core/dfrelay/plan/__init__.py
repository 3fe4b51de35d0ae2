"""From shares of the band to whole slots of a TDMA frame: first for cells, then for links."""
