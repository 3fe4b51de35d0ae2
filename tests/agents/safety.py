"""The safety guarantees, checked in the simulator after every event."""

from itertools import combinations

from dfrelay.plan import slots
from dfrelay_agents.roles.control import Control
from dfrelay_agents.roles.transmitter import Transmitter


class SafetyCheck:
    """A dead control node counts with what it would hold if it came back now."""

    def __init__(self, simulation):
        self.simulation, self.most_on_air = simulation, 0
        self._seen = {}
        scenario = simulation.scenario
        self._cell_of = {link.stream: link.control for link in scenario.links}
        self._rivals = {
            pair
            for group in scenario.groups
            for pair in combinations([name for name in group if name in scenario.cells], 2)
        }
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
        fits = at_restart[0] <= holding.share and not at_restart[1] & ~holding.slots
        assert fits, f"{name} has stored more than it holds"
        return holding.share, holding.slots

    def check_holdings(self):
        scenario, stores = self.simulation.scenario, self.simulation.stores
        held = {name: self.held(name) for name in scenario.cells if name in stores}
        for group in scenario.groups:
            total = sum(held[name][0] for name in group if name in held)
            assert total <= 1 + 1e-9, f"the shares of {group} overlap"
        for a, b in self._rivals:
            assert not held[a][1] & held[b][1], f"{a} and {b} hold the same slot"

    def check_air(self):
        scenario = self.simulation.scenario
        sending = []
        for name, agent in self.simulation.agents.items():
            if isinstance(agent.role, Transmitter) and (setpoint := agent.role.on_air.setpoint):
                node, parts = scenario.file.nodes[name], setpoint.transmissions
                spent = sum(10 ** (part.average_dbm / 10) for part in parts)
                assert spent <= 10 ** (node.power_dbm / 10) * (1 + 1e-9), f"{name} is over budget"
                if node.peak_dbm is not None:
                    loudest = max(part.sending_dbm for part in parts)
                    assert loudest <= node.peak_dbm + 1e-9, f"{name} is above its peak"
                sending += [self._use(name, part) for part in parts]
        self.most_on_air = max(self.most_on_air, len(sending))
        for (a, radios_a, slots_a), (b, radios_b, slots_b) in combinations(sending, 2):
            if not slots_a.isdisjoint(slots_b):
                exclusive = a == b or any(a in group and b in group for group in scenario.groups)
                assert not exclusive, f"a slot of {a} and {b} is on the air twice"
                assert not radios_a & radios_b, f"{radios_a & radios_b} does two things in a slot"

    def _use(self, sender, part):
        """A transmission's cell, the radios that send or listen, and its slots."""
        stream = self.simulation.scenario.file.streams[part.stream]
        return (
            self._cell_of[part.stream],
            {sender, part.receiver, stream.destination},
            {*part.slots},
        )
