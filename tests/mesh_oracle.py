"""Format 2 as one arc-flow program, and an audit of results. It shares no code with dfrelay.

Scenarios are plain trees that spell everything out: no named modem, and nothing `auto`.
"""

import math
import warnings
from collections import Counter, defaultdict
from itertools import pairwise

import cvxpy as cp
import networkx as nx
import numpy as np
from scipy import optimize, sparse

REACHED = 1 - 1e-9
"""The part of a mode's SNR that counts as reaching it."""
_SLACK = 1e-6


def _ratio(db):
    return 10 ** (db / 10)


class Site:
    """A scenario in linear units: mW, SNR for each mW before the margin, and bit/s/Hz."""

    def __init__(self, tree):
        self.tree, self.streams, nodes = tree, tree["streams"], tree["nodes"]
        self.mhz, self.margin = tree.get("bandwidth_mhz", 1), _ratio(tree.get("margin_db", 0))
        self.min_share = tree.get("min_share", 0.001 if tree.get("format", 1) == 1 else 0)
        rates = tree["modem"]["rates"] if "modem" in tree else []
        self.modes = [(_ratio(mode["snr_db"]), mode["mbps"] / self.mhz) for mode in rates]
        self.budget, self.peak = (
            {name: _ratio(node.get(key, math.inf)) for name, node in nodes.items()}
            for key in ("power_dbm", "peak_dbm")
        )
        self.weight, self.floor, self.demand = (
            {name: stream.get(key, default) / unit for name, stream in self.streams.items()}
            for key, default, unit in (
                ("weight", 1, 1),
                ("min_mbps", 0, self.mhz),
                ("max_mbps", math.inf, self.mhz),
            )
        )
        self.cells = tree.get("controls", {"control": {"share": 1}})
        self.groups = tree.get("exclusive", [list(self.cells)])
        self.gain = _gains(tree)
        self._heard = {a: [b for b in nodes if self._is_audible(a, b)] for a in nodes}

    def _is_audible(self, a, b):
        return self.gain[a][b] > 0 and (not self.modes or self.modes_on(a, b))

    def ends(self, stream):
        return self.streams[stream]["source"], self.streams[stream]["destination"]

    def cell(self, stream, sender):
        named = self.streams[stream].get("control", self.tree["nodes"][sender].get("control"))
        return named or next(iter(self.cells))

    def modes_on(self, a, b):
        """The power and rate of each mode that the sender's peak reaches."""
        gain = self.gain[a][b] / self.margin
        modes = [(snr / gain, rate) for snr, rate in self.modes if gain]
        return [(mw, rate) for mw, rate in modes if mw * REACHED <= self.peak[a]]

    def links(self, stream):
        """Each (sender, receiver, relay) that can carry something for a stream."""
        (source, destination), gain, nodes = self.ends(stream), self.gain, self.tree["nodes"]
        every = [name for name, node in nodes.items() if node["role"] != "user"]
        relays = [
            n for n in self.streams[stream].get("relays", every) if n not in self.ends(stream)
        ]
        if self.tree.get("multi_hop"):
            receivers = {*relays, destination}
            hops = [
                (a, b)
                for a in [source, *relays]
                for b in (self._heard[a] if self.modes else nodes)
                if b in receivers and a != b
            ]
        else:
            hops = [(source, destination)]
            if self.modes:
                hops += [hop for r in relays for hop in ((source, r), (r, destination))]
        links = [(a, b, None) for a, b in hops if b in self._heard[a]]
        if not self.modes:
            # A relay that hears no better than the receiver only wastes half of the share.
            links += [
                (a, b, r) for a, b in hops for r in relays if gain[a][r] > gain[a][b] and gain[r][b]
            ]
        return links

    def held_links(self, stream):
        """Those that hold `min_share`, which a direct link does even if it is dead."""
        return {(*self.ends(stream), None), *self.links(stream)} if self.min_share else set()

    def routed(self):
        """The streams that have a route."""
        return [
            stream
            for stream in self.streams
            if nx.has_path(
                self._graph(stream, [k[:2] for k in self.links(stream)]), *self.ends(stream)
            )
        ]

    def _graph(self, stream, hops):
        graph = nx.DiGraph()
        graph.add_nodes_from(self.ends(stream))
        graph.add_edges_from(hops)
        return graph

    def flow(self, stream, capacities):
        """What a stream gets over hops that carry this much."""
        graph = self._graph(stream, [(*hop, {"capacity": c}) for hop, c in capacities.items()])
        most = nx.flow.edmonds_karp(graph, *self.ends(stream)).graph["flow_value"]
        return min(most, self.demand[stream])

    def value(self, rates, fair):
        if not fair:
            return sum(self.weight[stream] * rate for stream, rate in rates.items())
        routed = self.routed()
        total = sum(self.weight[stream] for stream in routed)
        return math.prod(rates[s] ** (self.weight[s] / total) for s in routed) if routed else 0.0


def _gains(tree):
    nodes, law = tree["nodes"], tree.get("path_loss")
    db = {a: dict.fromkeys(nodes, -math.inf) for a in nodes}
    placed = {name: node["position"] for name, node in nodes.items() if law and "position" in node}
    for a, here in placed.items():
        for b in placed.keys() - {a}:
            decades = math.log10(math.dist(here, placed[b]))
            db[a][b] = law["gain_at_1m_db"] - 10 * law["exponent"] * decades
    for first, second in (("to", "from"), ("from", "to")):
        for measured in tree.get("gains", []):
            db[measured[first]][measured[second]] = measured["db"]
    noise = tree["noise_dbm"]
    return {
        a: {b: _ratio(each - noise) if each - noise > -300 else 0.0 for b, each in row.items()}
        for a, row in db.items()
    }


class Program:
    """Linear rows `terms <= limit` over variables of at least 0, and a cone for each Shannon link.

    Each stream has its own flow on every link, and no node passes on more than it receives.
    """

    def __init__(self, tree, fixed_shares=False):
        site = self.site = Site(tree)
        self.most, self.limits, self.cones, self._rows, self._terms = [], [], [], {}, []
        for name, cell in site.cells.items():
            groups = {("group", i): 1 for i, group in enumerate(site.groups) if name in group}
            self._variable({("cell", name): -1} | groups, cell["share"] if fixed_shares else 1)
        self.rate = {}
        for stream in site.streams:
            links = site.links(stream)
            for link in links:
                (self._add_modes if site.modes else self._add_cone)(stream, *link)
            for a, _, _ in site.held_links(stream) - set(links):
                self._variable({("cell", site.cell(stream, a)): 1, ("held", stream): -1})
                self.limits[self._row(("held", stream))] = -site.min_share
            arrives = {("node", stream, site.ends(stream)[1]): 1, ("floor", stream): -1}
            self.rate[stream] = self._variable(arrives)

    def _row(self, key):
        if key not in self._rows:
            self._rows[key] = len(self.limits)
            self.limits.append(float(key[0] in ("group", "budget")))
        return self._rows[key]

    def _variable(self, terms, most=math.inf):
        column = len(self.most)
        self._terms += [(self._row(key), column, each) for key, each in terms.items() if each]
        self.most.append(most)
        return column

    def _carrying(self, stream, a, b, rate):
        leaves = 0 if a == self.site.ends(stream)[0] else rate
        return {("node", stream, a): leaves, ("node", stream, b): -rate}

    def _add_modes(self, stream, a, b, _):
        """A variable for the time in each mode, in units of as much as the budget allows."""
        site, modes = self.site, self.site.modes_on(a, b)
        if site.budget[a] == math.inf:
            modes = [max(modes, key=lambda mode: mode[1])]
        for mw, rate in modes:
            time = min(1, site.budget[a] / mw)
            spends = {
                ("cell", site.cell(stream, a)): time,
                ("budget", a): time * mw / site.budget[a],
            }
            self._variable(spends | self._carrying(stream, a, b, time * rate))

    def _add_cone(self, stream, a, b, relay):
        """Powers are in units of each sender's lower limit, and energy in units of `scale`."""
        site, link, duty = self.site, (stream, a, b, relay), 0.5 if relay else 1
        unit = {n: min(site.budget[n], site.peak[n]) for n in (a, relay) if n}
        # What each node that must decode hears from each sender.
        hears = {b: list(unit)} | ({relay: [a]} if relay else {})
        snr = {(n, to): site.gain[n][to] * unit[n] / site.margin for to in hears for n in hears[to]}
        scale = min(sum(snr[n, to] for n in hears[to]) for to in hears)
        peaked = [n for n in unit if site.peak[n] < math.inf]
        share = self._variable(
            {("cell", site.cell(stream, a)): 1, ("held", link): -bool(site.min_share)}
            | {("peak", link, n): -duty for n in peaked}
        )
        if site.min_share:
            self.limits[self._row(("held", link))] = -site.min_share
        loudest = {to: max(snr[n, to] for n in hears[to]) for to in hears}
        for n in unit:
            self._variable(
                {("budget", n): unit[n] / site.budget[n], ("peak", link, n): unit[n] / site.peak[n]}
                | {("heard", link, to): -snr[n, to] / loudest[to] for to in hears if n in hears[to]}
            )
        energy = self._variable({("heard", link, to): scale / loudest[to] for to in hears})
        flow = self._variable(self._carrying(stream, a, b, 1))
        self.cones.append((share, energy, flow, duty, scale))

    def require_floors(self):
        """Hold each rate between its floor and its demand."""
        for stream, column in self.rate.items():
            self.limits[self._row(("floor", stream))] = -self.site.floor[stream]
            self.most[column] = self.site.demand[stream]

    def add_common_part(self):
        """A variable that every rate, over its floor, is at least. The top floor counts as 1."""
        top = max(self.site.floor.values())
        return self._variable({("floor", s): each / top for s, each in self.site.floor.items()})

    def maximise(self, weights, logarithms=False, seconds=math.inf):
        """The most that a weighted sum of variables, or of their logarithms, can be."""
        rows, columns, entries = zip(*self._terms, strict=True)
        matrix = sparse.csr_array((entries, (rows, columns)), (len(self.limits), len(self.most)))
        most, chosen, weights = np.array(self.most), list(weights), np.array([*weights.values()])
        if not self.cones and not logarithms:
            cost = np.zeros(len(most))
            cost[chosen] = -weights
            bounds = np.column_stack([np.zeros(len(most)), most])
            tight = {f"{side}_feasibility_tolerance": 1e-9 for side in ("primal", "dual")}
            options = tight | {"time_limit": seconds}
            found = optimize.linprog(cost, matrix, self.limits, bounds=bounds, options=options)
            if not found.success:
                raise Unsolved(found.message)
            return -found.fun

        x, capped = cp.Variable(len(most), nonneg=True), np.flatnonzero(np.isfinite(most))
        constraints = [matrix @ x <= self.limits, x[capped] <= most[capped]]
        if self.cones:
            share, energy, flow, duty, scale = map(np.array, zip(*self.cones, strict=True))
            time, loud = cp.multiply(duty, x[share]), np.maximum(scale, 1)
            heard = time / loud + cp.multiply(scale / loud, x[energy])
            nats = cp.multiply(np.log(loud), time) - cp.rel_entr(time, heard)
            constraints.append(math.log(2) * x[flow] <= nats)
        goal = weights @ (cp.log(x[chosen]) if logarithms else x[chosen])
        return _clarabel(cp.Problem(cp.Maximize(goal), constraints), seconds)


class Unsolved(Exception):
    """The program is infeasible, or its solver gave up."""


def _clarabel(problem, seconds):
    """Shorter steps get through where longer ones stall."""
    nearly = None
    for step in (0.9, 0.7, 0.99, 0.5):
        options = {"max_step_fraction": step, "min_switch_step_length": 1e-3, "time_limit": seconds}
        options |= dict.fromkeys(("tol_feas", "tol_gap_abs", "tol_gap_rel"), 1e-9)
        try:
            with warnings.catch_warnings(action="ignore"):
                problem.solve(solver=cp.CLARABEL, warm_start=False, max_iter=500, **options)
        except cp.SolverError:
            continue
        if problem.status == cp.OPTIMAL:
            return problem.value
        if problem.status != cp.OPTIMAL_INACCURATE:
            break
        nearly = problem.value
    if nearly is None:
        raise Unsolved(problem.status or "Clarabel fails")
    return nearly


def optimum(tree, *, fixed_shares=False, fair=False, seconds=math.inf):
    """The weighted sum of the rates, or the weighted geometric mean of those that have a route."""
    program = Program(tree, fixed_shares)
    program.require_floors()
    weights = {program.rate[s]: program.site.weight[s] for s in program.site.routed()}
    if not weights:
        return 0.0
    if not fair:
        return program.maximise(weights, seconds=seconds)
    total = sum(weights.values())
    return math.exp(program.maximise({k: w / total for k, w in weights.items()}, True, seconds))


def common_part(tree, *, fixed_shares=False):
    """The most by which all floors could be multiplied and still be met, whatever the demands."""
    program = Program(tree, fixed_shares)
    floors = {stream: floor for stream, floor in program.site.floor.items() if floor}
    if not floors:
        return math.inf
    if floors.keys() - program.site.routed():
        return 0.0
    return program.maximise({program.add_common_part(): 1}) / max(floors.values())


def with_floors_times(tree, factor):
    """A demand rises with its floor where it must."""

    def scaled(stream):
        if not (floor := stream.get("min_mbps", 0) * factor):
            return {key: value for key, value in stream.items() if key != "min_mbps"}
        demand = {"max_mbps": max(stream["max_mbps"], floor)} if "max_mbps" in stream else {}
        return stream | {"min_mbps": floor} | demand

    return tree | {"streams": {name: scaled(stream) for name, stream in tree["streams"].items()}}


def _within(amount, limit):
    return amount <= limit * (1 + _SLACK) + 1e-12


def audit(tree, result, *, fixed_shares=False):
    """Assert that a result, as parsed JSON, is feasible and honest.

    Returns each stream's rate in the allocation, and on the air.
    """
    site, fair = Site(tree), result["objective"] != "sum-rate"
    links = {stream: {*site.links(stream), *site.held_links(stream)} for stream in site.streams}
    for row in result["links"] + result["plan"]["links"]:
        a, _, _ = link = _link(site, row)
        assert link in links[row["stream"]] or not row["rate"], f"no such link: {row}"
        assert row.get("control") in (None, site.cell(row["stream"], a)), f"wrong cell: {row}"
    allocated = _rates(site, result, _allocation(site, result, fixed_shares), fair)
    arriving = _rates(site, result["plan"], _play(site, result["plan"]), fair)
    floors = result.get("floors") or {"met": True, "part": 1}
    for stream, floor in site.floor.items():
        assert _within(floors["part"] * floor, allocated[stream]), f"{stream} is under its part"
        if floors["met"]:
            assert _within(floor, allocated[stream]), f"{stream} is under its floor"
            assert _within(floor, arriving[stream]), f"{stream} is under its floor on the air"
    assert _within(result["value"], result["upper_bound"]), "the value is above its bound"
    return allocated, arriving


def _link(site, row):
    source, destination = site.ends(row["stream"])
    return row.get("from", source), row.get("to", destination), row["relay"]


def _rates(site, claims, carried, fair):
    """Check what an allocation or a plan says of its streams, against what its rows carry."""
    hops, spare = defaultdict(Counter), Counter()
    for row, rate in zip(claims["links"], carried, strict=True):
        assert _within(row["rate"], rate), f"carries only {rate}: {row}"
        hops[row["stream"]][_link(site, row)[:2]] += rate
        spare[row["stream"], *_link(site, row)] += rate * (1 + _SLACK) + 1e-12
    rates = {stream: site.flow(stream, hops[stream]) for stream in site.streams}
    for stream, claim in (claims.get("streams") or {}).items():
        assert _within(claim["rate"], rates[stream]), f"{stream} gets {rates[stream]}: {claim}"
        if "bandwidth_mhz" in site.tree:
            assert math.isclose(claim["mbps"], claim["rate"] * site.mhz), f"wrong Mbit/s: {claim}"
        for route in claim.get("routes", []):
            assert (route["nodes"][0], route["nodes"][-1]) == site.ends(stream), route
            for hop, relay in zip(pairwise(route["nodes"]), route["relays"], strict=True):
                spare[stream, *hop, relay] -= route["rate"]
                assert spare[stream, *hop, relay] >= -1e-12, f"{hop} cannot carry {route}"
    assert _within(claims["total_rate"], sum(rates.values())), "the total is overstated"
    value = site.value(rates, fair)
    assert _within(claims["value"], value), f"a value of {claims['value']} is really {value}"
    return rates


def _allocation(site, result, fixed_shares):
    """Check every limit, and return the most that each row can carry."""
    spent, used, held, carried = Counter(), Counter(), Counter(), []
    for row in result["links"]:
        a, b, relay = link = _link(site, row)
        time = row["share"] / 2 if relay else row["share"]
        powers = {a: row["source_mw"]} | ({relay: row["relay_mw"]} if relay else {})
        for node, mw in powers.items():
            assert min(mw, time) >= 0, row
            assert site.peak[node] == math.inf or _within(mw, site.peak[node] * time), row
        spent.update(powers)
        used[site.cell(row["stream"], a)] += row["share"]
        held[row["stream"], link] += row["share"]
        if not time:
            carried.append(0.0)
        elif site.modes:
            carried.append(time * _envelope(site.modes_on(a, b), powers[a] / time))
        else:
            energy = sum(site.gain[node][b] * mw for node, mw in powers.items())
            energy = min(energy, site.gain[a][relay] * powers[a]) if relay else energy
            carried.append(time * math.log1p(energy / site.margin / time) / math.log(2))
    for stream in site.streams:
        for link in site.held_links(stream):
            assert _within(site.min_share, held[stream, link]), f"{link} is under min_share"
    for node, mw in spent.items():
        assert _within(mw, site.budget[node]), f"{node} is over its budget"
    shares = result["shares"]
    for name, cell in site.cells.items():
        assert _within(used[name], shares[name]), f"{name} uses more than its share"
        assert _within(shares[name], cell["share"] if fixed_shares else 1), f"{name} has too much"
    for group in site.groups:
        assert _within(sum(shares[name] for name in group), 1), f"{group} overlap"
    return carried


def _envelope(modes, mean_mw):
    """The best mix of silence and modes. Two of them are always enough."""
    best = 0.0
    for low_mw, low in [(0.0, 0.0), *modes]:
        for high_mw, high in modes if low_mw <= mean_mw else ():
            part = 1 if high_mw <= mean_mw else (mean_mw - low_mw) / (high_mw - low_mw)
            best = max(best, part * high + (1 - part) * low)
    return best


def _slots(ranges):
    return [slot for run in ranges for slot in range(*run)]


def _play(site, plan):
    """Put the frame on the air, and return what arrives over each row."""
    frame, number = plan["slots"], {name: i for i, name in enumerate(site.gain)}
    assert frame == site.tree.get("slots", 1000)
    owned = {name: set(_slots(plan["cells"].get(name, []))) for name in site.cells}
    for group in site.groups:
        owners = Counter(slot for name in group for slot in owned[name])
        assert max(owners.values(), default=0) <= 1, f"two cells of {group} are in one slot"

    mw, tasks = np.zeros((frame, len(number))), np.zeros((frame, len(number)), int)
    for row in plan["links"]:
        a, b, relay = _link(site, row)
        for sender, phase in ((a, row["source_phase"]), (relay, row["relay_phase"])):
            for slot in _slots(phase["slots"]) if sender else ():
                assert 0 <= slot < frame and slot in owned[site.cell(row["stream"], a)], row
                mw[slot, number[sender]] = _ratio(phase["sending_dbm"])
                tasks[slot, [number[node] for node in {sender, b, relay} if node]] += 1
    for node, i in number.items():
        assert tasks[:, i].max() <= 1, f"{node} does two things in one slot"
        assert _within(mw[:, i].max(), site.peak[node]), f"{node} sends above its peak"
        assert _within(mw[:, i].mean(), site.budget[node]), f"{node} is over its budget on the air"

    gain = np.array([list(row.values()) for row in site.gain.values()])

    def decoded_at(sender, receiver, phase):
        heard = mw[_slots(phase["slots"])] * gain[:, number[receiver]]
        interference = np.delete(heard, number[sender], axis=1).sum(axis=1)
        return heard[:, number[sender]] / np.maximum(site.margin, 1 + interference)

    carried = []
    for row in plan["links"]:
        (a, b, relay), phase = _link(site, row), row["source_phase"]
        snr = decoded_at(a, b, phase)
        if relay:
            repeated = decoded_at(relay, b, row["relay_phase"])
            assert len(repeated) == len(snr), f"the phases differ in length: {row}"
            snr = np.minimum(decoded_at(a, relay, phase), snr + repeated)
        if site.modes:
            rate = phase["mbps"] / site.mhz
            needed = min(need for need, each in site.modes if math.isclose(each, rate))
            carried.append(rate * np.count_nonzero(snr >= needed * REACHED) / frame)
        else:
            carried.append(np.log1p(snr).sum() / math.log(2) / frame)
    return carried
