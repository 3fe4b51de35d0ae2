"""Seeded random meshes, for the benchmarks and the property tests."""

import math
from collections import Counter
from itertools import combinations

import numpy as np
from scipy.spatial import KDTree

import dfrelay
from tests import mesh_oracle

_WIFI = {4: 6, 6: 9, 9: 12, 11: 18, 16: 24, 18: 36, 23: 48, 24: 54}
_NAMED_WIFI = {"modem": "802.11g", "margin_db": 3, "multi_hop": True, "controls": "auto"}
_SPACING, _JITTER, _STREAM_METRES = 25.0, 9.0, (50.0, 150.0)
EDGES = (0.999, 1.0, 1.001)
"""Floors just inside what is feasible, exactly on it, and just outside."""


def _table(modes):
    return {"rates": [{"snr_db": snr, "mbps": mbps} for snr, mbps in modes.items()]}


def wifi(nodes, streams, seed):
    """Wi-Fi nodes on a shaken grid, at one density whatever its size, with local streams."""
    random = np.random.default_rng(seed)
    grid = np.column_stack(np.divmod(np.arange(nodes), math.ceil(math.sqrt(nodes))))
    places = (_SPACING * grid + random.uniform(-_JITTER, _JITTER, (nodes, 2))).round(1)
    tree, (shortest, longest) = KDTree(places), _STREAM_METRES
    kinds = {"min_mbps": 0.01}, {"max_mbps": 1}, {"weight": 2}, {"min_mbps": 0.01, "max_mbps": 1}

    def ends():
        source = random.integers(nodes)
        near = set(tree.query_ball_point(places[source], longest)) - {source}
        far = near - set(tree.query_ball_point(places[source], shortest))
        return {"source": f"n{source}", "destination": f"n{random.choice(sorted(far or near))}"}

    return {
        "format": 2,
        "name": f"wifi-{nodes}-{seed}",
        "bandwidth_mhz": 20,
        "noise_dbm": -95,
        "margin_db": 3,
        "modem": _table(_WIFI),
        "multi_hop": True,
        "controls": "auto",
        "path_loss": {"exponent": 4, "gain_at_1m_db": -40},
        "nodes": {
            f"n{i}": {"role": "both", "peak_dbm": 15, "position": place.tolist()}
            for i, place in enumerate(places)
        },
        "streams": {f"s{i + 1}": ends() | kinds[i % len(kinds)] for i in range(streams)},
    }


def explicit(tree, result):
    """The scenario with the cells and groups that a result, as parsed JSON, derived for it.

    Each derived cell's share is an even part of its largest group.
    """
    groups = result["exclusive"]
    if tree.get("controls") != "auto":
        return tree | {"exclusive": groups}
    cell_of = {node: cell for cell, nodes in result["cells"].items() for node in nodes}
    nodes = {
        name: node | ({"control": cell_of[name]} if name in cell_of else {})
        for name, node in tree["nodes"].items()
    }
    return tree | {"nodes": nodes, "controls": _even(result["cells"], groups), "exclusive": groups}


def _even(cells, groups):
    crowd = Counter(dict.fromkeys(cells, 1))
    for group in groups:
        crowd |= dict.fromkeys(group, len(group))
    return {name: {"share": math.floor(1e4 / crowd[name]) / 1e4} for name in cells}


def varied(seed, fixed_shares=False):
    """A small mesh with any mix of the features of format 2.

    A third have floors at one of the `EDGES` of what these shares allow.
    """
    random = np.random.default_rng([seed, 2])

    def pick(*choices):
        return choices[random.integers(len(choices))]

    def some(names, count):
        return [names[i] for i in random.permutation(len(names))[:count]]

    modem = pick(None, None, _WIFI, _WIFI, {6: 5}, {0: 1, 5: 2, 10: 16, 12: 15, 20: 30})
    multi_hop, is_tied = pick(True, True, False), pick(True, False, False)
    names = [f"n{i}" for i in range(random.integers(3, 11 if modem else 7))]
    cells = [f"c{i}" for i in range(pick(1, 2, 3, 4, 5))]
    limits = pick(["peak"], ["power"], ["peak", "power"], None)

    nodes = {}
    for i, name in enumerate(names):
        node = {"role": pick("user", "both") if i < 2 else pick("user", "relay", "both", "both")}
        level = 10 if is_tied else pick(4, 10, 10, 16)
        levels = {"peak": level, "power": level - (6 if is_tied else pick(-3, 0, 3, 10, 20))}
        for limit in limits or pick(["peak"], ["power"], ["peak", "power"]):
            node[f"{limit}_dbm"] = levels[limit]
        place = 25.0 * np.array(divmod(i, 2)) + (0 if is_tied else random.uniform(-10, 10, 2))
        nodes[name] = node | {"position": place.round(1).tolist(), "control": pick(*cells)}

    users, relays = ([n for n in names if nodes[n]["role"] != r] for r in ("relay", "user"))
    streams = {}
    for i in range(random.integers(1, 6)):
        stream = dict(zip(("source", "destination"), some(users, 2), strict=True))
        others = [name for name in relays if name not in stream.values()]
        options = {
            "relays": some(others, random.integers(4)),
            "control": pick(*cells),
            "weight": 1 if is_tied else pick(0.2, 2, 5),
            "min_mbps": pick(0.01, 0.1, 0.5),
            "max_mbps": pick(0.5, 2, 10),
        }
        streams[f"s{i}"] = stream | {k: v for k, v in options.items() if random.random() < 0.3}

    # Only the first of these keeps every interferer away.
    ring = [[a, b] for a, b in zip(cells, cells[1:] + cells[:1], strict=True) if a != b]
    groups = pick([cells], [cells], ring, [some(cells, 2), some(cells, 3)], [])
    tree = {
        "format": 2,
        "name": f"varied-{seed}",
        "bandwidth_mhz": 20,
        "noise_dbm": -90,
        "margin_db": pick(0, 0, 3, 6),
        "multi_hop": multi_hop,
        "slots": pick(1000, 1000, 1000, 100, 12, 3),
        "min_share": 0 if modem or multi_hop else pick(0, 0.001, 0.005),
        "path_loss": {"exponent": 3, "gain_at_1m_db": pick(-46, -40, -34)},
        "nodes": nodes,
        "streams": streams,
        "controls": _even(cells, groups),
        "exclusive": groups,
    } | ({"modem": _table(modem)} if modem else {})

    if pick(True, False):
        # Whole decibels reach some modes exactly, and a cut leaves two islands.
        law, cut, gains = tree.pop("path_loss"), pick(0, 0, 0, len(names) // 2), []
        for (i, a), (j, b) in combinations(enumerate(names), 2):
            metres = math.dist(nodes[a]["position"], nodes[b]["position"])
            db = round(law["gain_at_1m_db"] - 30 * math.log10(metres))
            kind = pick("missing", "zero", "uneven", *["even"] * 7)
            if kind != "missing" and not i < cut <= j:
                gains.append({"from": a, "to": b, "db": -1000 if kind == "zero" else db})
                gains += [{"from": b, "to": a, "db": db - 5}] * (kind == "uneven")
        tree["gains"] = gains

    if pick(True, False, False):
        streams["s0"].setdefault("min_mbps", 0.1)
        if part := mesh_oracle.common_part(tree, fixed_shares=fixed_shares):
            tree = mesh_oracle.with_floors_times(tree, float(part) * pick(*EDGES))
    return tree


def shadowed(seed):
    """A dozen Wi-Fi nodes with uneven gains, half of them with budgets, and equal floors."""
    random = np.random.default_rng([seed, 3])
    names = [f"n{i}" for i in range(random.integers(6, 15))]
    places = random.uniform(0, 16 * math.sqrt(len(names)), (len(names), 2))
    peak, nodes, gains = int(random.choice([15, 18])), {}, []
    for name in names:
        budget = {"power_dbm": peak - int(random.choice([3, 6, 10]))}
        nodes[name] = {"role": "both", "peak_dbm": peak} | (budget if random.random() < 0.5 else {})
    for (a, here), (b, there) in combinations(zip(names, places, strict=True), 2):
        db = -40 - 32 * math.log10(3 + math.dist(here, there)) + random.normal(0, 3)
        for sender, receiver in (a, b), (b, a):
            gains.append({"from": sender, "to": receiver, "db": round(db + random.normal(), 1)})
    sink, streams = random.choice([names[0], None]), {}
    for index in range(random.integers(2, 7)):
        source, destination = map(str, random.choice(names[1:], 2, replace=False))
        ends = {"source": source, "destination": sink or destination}
        streams[f"s{index}"] = ends | {"weight": int(random.choice([1, 1, 2])), "min_mbps": 1}
    return {"format": 2, "name": f"shadowed-{seed}", **_NAMED_WIFI} | {
        "nodes": nodes,
        "gains": gains,
        "streams": streams,
    }


def tight(seed):
    """That mesh with floors of 80 to 99% of the most that can be met."""
    return _with_floors_at(shadowed(seed), (0.8, 0.9, 0.95, 0.97, 0.99)[seed % 5])


def forwarding(seed):
    """That mesh with packets forwarded, and floors of half of the most that can be met."""
    tree = shadowed(seed) | {"forwarding": True}
    for port, stream in enumerate(tree["streams"].values(), 5001):
        stream["port"] = port
    return _with_floors_at(tree, 0.5)


def _with_floors_at(tree, part):
    most = dfrelay.solve(dfrelay.load(mesh_oracle.with_floors_times(tree, 100))).floors.part
    return mesh_oracle.with_floors_times(tree, 100 * most * part)


def grid(nodes, seed):
    """Wi-Fi nodes on a square grid, where every fifth sends to one a knight's move away."""
    random, side = np.random.default_rng(seed), math.isqrt(nodes)
    places = 35 * np.column_stack(np.divmod(np.arange(nodes), side))
    places = (places + random.uniform(-3, 3, (nodes, 2))).round(1)
    sources = random.choice(
        [n for n in range(nodes - 2 * side) if n % side < side - 1], nodes // 5
    ).tolist()
    return {"format": 2, "name": f"grid-{nodes}-{seed}", **_NAMED_WIFI} | {
        "path_loss": {"exponent": 3.5, "gain_at_1m_db": -40},
        "nodes": {
            f"n{i}": {"role": "both", "peak_dbm": 20, "position": place.tolist()}
            for i, place in enumerate(places)
        },
        "streams": {
            f"s{i}": {"source": f"n{n}", "destination": f"n{n + 2 * side + 1}"}
            for i, n in enumerate(sources)
        },
    }
