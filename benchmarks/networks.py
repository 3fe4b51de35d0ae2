"""Seeded random networks, for the benchmarks and the property tests."""

import math
from collections import Counter

import numpy as np
from scipy.spatial import KDTree

CELL_AREA = 100.0**2
STREAMS_PER_CELL = 6


def field(streams, seed, snr_db=25.0, power_spread_db=0.0, weighted=False, min_share=0.001):
    """A scenario of users and relays on a plane, at one density whatever its size.

    `snr_db` is the whole-band SNR at 10 m for a node of middling power.
    """
    random = np.random.default_rng(seed)
    counts = {"u": max(4, streams * 2 // 3), "r": max(2, streams // 3)}
    counts["c"] = max(1, streams // STREAMS_PER_CELL)
    side = math.sqrt(counts["c"] * CELL_AREA)
    users, relays, controls = (random.uniform(0, side, (n, 2)).round(3) for n in counts.values())

    sources = random.integers(len(users), size=streams)
    nearest = KDTree(users).query(users[sources], 4)[1]
    destinations = nearest[np.arange(streams), random.integers(1, 4, streams)]
    middles = (users[sources] + users[destinations]) / 2
    helpers = KDTree(relays).query(middles, min(3, len(relays)))[1]
    cells = KDTree(controls).query(middles)[1]

    used = np.unique(cells)
    near = KDTree(controls[used]).query_ball_point(controls[used], 90.0)
    groups = sorted({tuple(f"c{used[i]}" for i in sorted(group)) for group in near})
    crowd = Counter()
    for group in groups:
        for name in group:
            crowd[name] = max(crowd[name], len(group))
    load = Counter(f"c{cell}" for cell in cells)

    def node(role, position):
        power = 10 + power_spread_db * random.uniform(-0.5, 0.5)
        return {"role": role, "power_dbm": round(power, 1), "position": position.tolist()}

    return {
        "format": 1,
        "name": f"field-{streams}-{seed}",
        "noise_dbm": -95,
        "min_share": min(min_share, *(0.2 / (crowd[name] * load[name]) for name in load)),
        "path_loss": {"exponent": 4, "gain_at_1m_db": snr_db - 65},
        "nodes": {f"u{i}": node("user", place) for i, place in enumerate(users)}
        | {f"r{i}": node("relay", place) for i, place in enumerate(relays)},
        "streams": {
            f"s{i}": {
                "source": f"u{sources[i]}",
                "destination": f"u{destinations[i]}",
                "control": f"c{cells[i]}",
                "relays": [f"r{j}" for j in helpers[i]],
                "weight": round(10 ** random.uniform(-0.7, 0.7), 2) if weighted else 1,
            }
            for i in range(streams)
        },
        "controls": {name: {"share": math.floor(1e4 / n) / 1e4} for name, n in crowd.items()},
        "exclusive": [list(group) for group in groups],
    }


def with_measured_gains(scenario, offset_db):
    """The same network with each hop's gain listed, and moved by `offset_db(a, b)`.

    An offset of None removes the hop.
    """
    model, nodes = scenario.get("path_loss"), scenario["nodes"]
    known = {(gain["from"], gain["to"]): gain["db"] for gain in scenario.get("gains", [])}
    hops = {}
    for stream in scenario["streams"].values():
        source, destination = stream["source"], stream["destination"]
        hops[source, destination] = None
        for relay in stream["relays"]:
            hops[source, relay] = hops[relay, destination] = None
    gains = []
    for a, b in hops:
        db = known.get((a, b), known.get((b, a)))
        if db is None and model:
            metres = math.dist(nodes[a]["position"], nodes[b]["position"])
            db = model["gain_at_1m_db"] - 10 * model["exponent"] * math.log10(metres)
        if db is not None and (offset := offset_db(a, b)) is not None:
            gains.append({"from": a, "to": b, "db": db + offset})
    return {key: value for key, value in scenario.items() if key != "path_loss"} | {"gains": gains}


def varied(seed, most_streams=60):
    """A network from anywhere in the supported range, with fading and missing hops."""
    random = np.random.default_rng([seed, 1])
    scenario = field(
        streams=int(random.integers(1, most_streams + 1)),
        seed=seed,
        snr_db=random.uniform(-10, 70),
        power_spread_db=random.choice([0.0, 30.0]),
        weighted=random.random() < 0.5,
        min_share=float(random.choice([0, 0.001, 0.001, 0.005])),
    )
    missing, fading = random.choice([0, 0.2]), random.choice([0, 6])
    return with_measured_gains(
        scenario, lambda a, b: None if random.random() < missing else random.normal(0, fading)
    )
