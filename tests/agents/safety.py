"""The safety guarantees, checked in the simulator after every event."""

from itertools import combinations

from dfrelay import slots
from dfrelay_agents.roles.control import Control
from dfrelay_agents.roles.transmitter import Transmitter


class SafetyCheck:
    """A dead control node counts with what it would hold if it came back now."""

    def __init__(self, simulation):
        self.simulation, self.most_on_air = simulation, 0
        self._seen = {}
        simulation.after_event = self.after_event

    def after_event(self, name):
        role = self.simulation.agents[name].role
        if isinstance(role, Control):
            state = role.holding.share, role.holding.slots, self.simulation.stores[name].grant
        else:
            state = isinstance(role, Transmitter) and role.on_air.setpoint
        if self._seen.get(name) != state:
            self._seen[name] = state
            self.check_holdings() if isinstance(role, Control) else self.check_air()

    def held(self, name):
        store, agent = self.simulation.stores[name], self.simulation.agents.get(name)
        stored = store.config.control if store.config.settings.fixed_shares else store.grant
        at_restart = (stored.share, slots.from_ranges(stored.slots)) if stored else (0, 0)
        if agent is None:
            return at_restart
        holding = agent.role.holding
        assert at_restart[0] <= holding.share and not at_restart[1] & ~holding.slots
        return holding.share, holding.slots

    def check_holdings(self):
        for group in self.simulation.scenario.groups:
            held = [self.held(name) for name in group if name in self.simulation.stores]
            assert sum(share for share, _ in held) <= 1 + 1e-9, (self.simulation.now, group)
            assert not any(a & b for (_, a), (_, b) in combinations(held, 2))

    def check_air(self):
        scenario = self.simulation.scenario
        cell_of = {link.stream: link.control for link in scenario.links}
        sending = []
        for name, agent in self.simulation.agents.items():
            if isinstance(agent.role, Transmitter) and (setpoint := agent.role.on_air.setpoint):
                node, parts = scenario.file.nodes[name], setpoint.transmissions
                spent = sum(10 ** (part.average_dbm / 10) for part in parts)
                assert spent <= 10 ** (node.power_dbm / 10) * (1 + 1e-9), name
                assert all(part.sending_dbm <= (node.peak_dbm or 300) + 1e-9 for part in parts)
                sending += [(cell_of[part.stream], set(part.slots)) for part in parts]
        self.most_on_air = max(self.most_on_air, len(sending))
        for (a, slots_a), (b, slots_b) in combinations(sending, 2):
            if a == b or any(a in group and b in group for group in scenario.groups):
                assert slots_a.isdisjoint(slots_b), (self.simulation.now, a, b)
