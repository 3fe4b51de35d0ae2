"""A mesh's coordinator. It hears each cell's demand for spectrum and its need of slots, and no more.

It prices the exclusive groups in every round, which lets the optimisation run ahead of the air. The
slots follow the cells' needs at their own pace, and are released before they are granted.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from dfrelay.errors import listed
from dfrelay.optimise.admm.clearing import GroupMarket
from dfrelay.plan import slots
from dfrelay.plan.mesh.cell_slots import Need, SlotSharer, limiting_groups, room_in, shortfall
from dfrelay.plan.slots import Mask
from dfrelay_agents.files.config import AgentConfig
from dfrelay_agents.roles.base import Ports
from dfrelay_agents.roles.mesh.paced import PacedRole
from dfrelay_agents.wire.mesh import CellBid, CellPrice, Needs
from dfrelay_agents.wire.messages import Body
from dfrelay_agents.wire.neighbourhood import Neighbourhood
from dfrelay_coordinator.coordinate.ledger import Account

_URGENT_TICKS = 4


class MeshCoordinator(PacedRole):
    lease_messages = (Needs,)

    def __init__(self, neighbours: Neighbourhood, ports: Ports) -> None:
        super().__init__(neighbours, ports)
        self._accounts: dict[str, Account[Needs]] = {}
        self._ruled_out: dict[str, Mask] = defaultdict(int)
        """For a cell whose slots are unknown: those that a rival of it has been seen to hold."""
        self._absent: dict[str, Mask] = {}
        self._targets: dict[str, Mask] = {}
        self._place_at = self._began_at = -math.inf

    def configure(self, config: AgentConfig, now: float) -> None:
        super().configure(config, now)
        assert config.coordinator
        self._accounts = {name: self._accounts.get(name) or Account() for name in config.peers}
        self._groups = limiting_groups(config.coordinator.groups, list(config.peers))
        self._sharer = SlotSharer([*self._groups, *config.coordinator.shared_radios], config.frame)
        self._rivals = {name: self._sharer.placer.rivals(name) for name in config.peers}
        self._market = GroupMarket(list(config.peers), self._groups)
        self._ruled_out.clear()
        self._placed_needs: dict[str, Need] = {}
        self._placed_beside: dict[str, Mask] = {}
        self._search: Iterator[dict[str, Mask] | None] | None = None
        self._is_due = False
        self._targets, self.has_work = {}, True

    def check(self, peer: str, body: Body) -> None:
        if isinstance(body, Needs):
            self._check_slots(body.slots, body.kind)
        elif not isinstance(body, CellBid):
            super().check(peer, body)

    def keep_time(self, now: float) -> None:
        neighbours, accounts = self.neighbours, self._accounts
        for name, account in accounts.items():
            account.hear(neighbours.get(name, Needs), neighbours.incarnation)
        for name in (name for name, account in accounts.items() if account.slots is None):
            self._ruled_out[name] |= slots.union(map(self._held, self._rivals[name]))
        self._present = present = neighbours.present(accounts, now)
        absent = {name: self._may_hold(name) for name in accounts if name not in present}
        self.has_work |= absent != self._absent
        self._absent = absent
        self._move_slots([name for name in present if accounts[name].slots is not None], now)
        self.awaited = [name for name in present if not accounts[name].confirmed]

    def play(self, now: float) -> None:
        heard = {name: self.neighbours.get(name, CellBid) for name in self._present}
        bids = {name: body.bid for name, body in heard.items() if body}
        room = np.array(room_in(self._groups, self._absent, self.config.frame))
        for name, price in self._market.clear(bids, room).items():
            self.neighbours.post(name, CellPrice(bid=bids[name], price=price))

    def round_report(self) -> dict[str, Any]:
        prices = zip(self._groups, self._market.prices.tolist(), strict=True)
        moving = any(self._held(name) != mask for name, mask in self._targets.items())
        return {
            "idle": self.idle,
            "group_prices": [(group, price) for group, price in prices if price],
            "absent_slots": {name: slots.to_ranges(mask) for name, mask in self._absent.items()},
            "plan_is_due": moving or self._is_due,
        }

    def report(self) -> dict[str, Any]:
        return self.round_report()

    def problems(self) -> list[str]:
        return [
            f"has never heard {name}, so {listed(sorted(rivals))} share only what they hold"
            for name, rivals in self._rivals.items()
            if self._accounts[name].demand is None and rivals and name in self._absent
        ]

    def _held(self, name: str) -> Mask:
        needs = self._accounts[name].demand
        return slots.from_ranges(needs.slots) if needs else 0

    def _may_hold(self, name: str) -> Mask:
        known = self._accounts[name].slots
        return slots.whole(self.config.frame) & ~self._ruled_out[name] if known is None else known

    def _move_slots(self, members: list[str], now: float) -> None:
        accounts, frame = self._accounts, self.config.frame
        heard = {name: needs for name in members if (needs := accounts[name].demand)}
        needs = {name: Need(each.least, max(each.least, each.full)) for name, each in heard.items()}
        fixed = {name: self._may_hold(name) for name in accounts if name not in needs}
        self._targets = {name: self._targets.get(name, self._held(name)) for name in needs}
        for name in self._targets:
            self._targets[name] &= ~slots.union(fixed.get(n, 0) for n in self._rivals[name])
        self._is_due = False
        if needs:
            self._place(needs, fixed, now)

        for name, target in self._targets.items():
            if accounts[name].confirmed and target != (held := self._held(name)):
                free = ~slots.union(map(self._may_hold, self._rivals[name]))
                if (mask := target & (held | free)) != held:
                    self.neighbours.post(name, accounts[name].grant(mask.bit_count() / frame, mask))

    def _place(self, needs: dict[str, Need], fixed: dict[str, Mask], now: float) -> None:
        """A long search goes on over several ticks, so that prices and heartbeats need not wait."""
        timing, before = self.config.timing, shortfall(needs, self._targets)
        if (needs.keys(), fixed) != (self._placed_needs.keys(), self._placed_beside):
            self._search, self._placed_needs = None, {}
        if self._search is None and needs == self._placed_needs:
            return
        # A route that has no slot in some cell carries nothing, so that does not wait as long.
        is_urgent = before.essential > 0 and needs != self._placed_needs
        pause = (
            timing.tick
            if self._search
            else _URGENT_TICKS * timing.tick
            if is_urgent
            else timing.replan
        )
        self._is_due = True
        if now >= self._place_at + pause:
            self._place_at = now
            if self._search is None or (is_urgent and now >= self._began_at + timing.replan):
                self._placed_needs, self._placed_beside, self._began_at = needs, fixed, now
                self._targets = self._sharer.with_spare(self._targets, self._targets, fixed)
                self._search = (
                    self._sharer.placements(needs, self._targets, fixed)
                    if any(before)
                    else iter(())
                )
            placed = next(self._search, {})
            if placed == {}:
                self._search = None
            elif placed and shortfall(needs, placed).is_better_than(before):
                self._targets = placed
            pause = timing.tick
        self.wake_at = min(self.wake_at, self._place_at + pause)
