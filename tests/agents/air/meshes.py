"""The scenarios that the tests of the air share."""

from tests.agents.air.virtual import on_air
from tests.oracle import example

BUILDING = on_air(example("building"))


def chain(count, **more):
    """Each node hears only the next. The two halves are cells, and each has a stream of its own."""
    half = count // 2
    nodes = {
        f"n{n}": {
            "role": "both",
            "peak_dbm": 15,
            "position": [32 * n, 0],
            "control": f"c{1 + (n >= half)}",
        }
        for n in range(count)
    }
    streams = {
        "left": {"source": "n0", "destination": f"n{half - 1}", "min_mbps": 0.5},
        "right": {"source": f"n{count - 1}", "destination": f"n{half}", "min_mbps": 0.5},
    }
    return BUILDING | {"nodes": nodes, "streams": streams} | more
