"""Which slots each cell holds: no two cells of an exclusive group hold the same one.

This is multi-colouring a graph, which is hard in general. First fit in maximum-cardinality order is
exact when the groups form no ring. Cells that are still short then take slots from their
better-served neighbours, until the shortage is spread evenly.
"""

import heapq
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Generic, TypeVar

from dfrelay.plan.slots import Mask, first, to_ranges, union, whole

Cell = TypeVar("Cell", bound=str | int)
"""A cell's name, or its number in a mesh."""

# Borrowing ends after this many sweeps, or one that moves this little. More evens out a few slots.
_MOST_SWEEPS, _NEGLIGIBLE = 40, 0.002


class Placer(Generic[Cell]):
    def __init__(self, groups: Iterable[Sequence[Cell]], frame: int) -> None:
        self._frame = frame
        self._groups_of: dict[Cell, list[Sequence[Cell]]] = defaultdict(list)
        for group in groups:
            for name in group:
                self._groups_of[name].append(tuple(group))

    def rivals(self, name: Cell) -> set[Cell]:
        return {other for group in self._groups_of[name] for other in group} - {name}

    def counts(self, shares: Mapping[Cell, float], absent: Mapping[Cell, Mask]) -> dict[Cell, int]:
        """Whole slots for each share: rounded down, then up wherever every group has one left."""
        exact = {name: share * self._frame for name, share in shares.items()}
        counts = {name: int(slots + 1e-6) for name, slots in exact.items()}
        held = {name: mask.bit_count() for name, mask in absent.items()} | counts
        groups = {group for name in shares for group in self._groups_of[name]}
        left = {group: self._frame - sum(held.get(name, 0) for name in group) for group in groups}
        for name in sorted(exact, key=lambda name: (counts[name] > 0, counts[name] - exact[name])):
            groups_of = self._groups_of[name]
            if exact[name] > counts[name] + 1e-3 and all(left[group] > 0 for group in groups_of):
                counts[name] += 1
                for group in groups_of:
                    left[group] -= 1
        return counts

    def place(
        self, counts: Mapping[Cell, int], held: Mapping[Cell, Mask], absent: Mapping[Cell, Mask]
    ) -> dict[Cell, Mask]:
        """Give each cell up to its count, keeping what it holds if that costs nobody a slot."""
        placed = self._placed(counts, held, absent)
        if any(held.values()) and _shortage(counts, placed):
            afresh = self._placed(counts, {}, absent)
            if _shortage(counts, afresh) < _shortage(counts, placed):
                return afresh
        return placed

    def secure(
        self, placed: Mapping[Cell, Mask], least: Mapping[Cell, int], absent: Mapping[Cell, Mask]
    ) -> dict[Cell, Mask]:
        """Give each cell its `least` slots, from those that their holders miss least."""
        masks = dict(placed)
        for name, count in least.items():
            rivals = sorted(self.rivals(name) & masks.keys())
            taken = union(absent.get(rival, 0) for rival in self.rivals(name))
            while masks[name].bit_count() < count:
                spare = {n: masks[n].bit_count() - least.get(n, 0) for n in rivals}
                offers = [
                    (sum(1 / spare[n] for n in lenders), first(part, 1))
                    for part, lenders in _by_holders(
                        whole(self._frame) & ~taken & ~masks[name], rivals, masks
                    )
                    if all(spare[n] > 0 for n in lenders) and part
                ]
                if not offers:
                    break
                masks[name] |= min(offers)[1]
                for rival in rivals:
                    masks[rival] &= ~masks[name]
        return masks

    def _placed(
        self, counts: Mapping[Cell, int], held: Mapping[Cell, Mask], absent: Mapping[Cell, Mask]
    ) -> dict[Cell, Mask]:
        rivals: dict[Cell, list[Cell]] = {name: sorted(self.rivals(name)) for name in counts}
        masks: dict[Cell, Mask] = defaultdict(int, absent)

        def free(name: Cell) -> Mask:
            return whole(self._frame) & ~union(masks[other] for other in (name, *rivals[name]))

        def top_up(name: Cell) -> None:
            masks[name] |= first(free(name), counts[name] - masks[name].bit_count())

        def borrow(name: Cell) -> int:
            """Take the slots that help most, but leave no lender worse served than the borrower."""
            has, wants = masks[name].bit_count(), counts[name]
            spare = {}
            for rival in rivals[name]:
                if rival in counts:
                    reach, need = (masks[rival] | free(rival)).bit_count(), counts[rival]
                    if (amount := (reach * wants - has * need) // (wants + need)) > 0:
                        spare[rival] = amount
            refused = union(masks[rival] for rival in (name, *rivals[name]) if rival not in spare)
            offers = (
                (min(part.bit_count(), wants - has, *(spare[n] for n in lenders)), part, lenders)
                for part, lenders in _by_holders(whole(self._frame) & ~refused, spare, masks)
            )
            amount, part, lenders = max(offers, default=(0, 0, []))
            masks[name] |= first(part, amount)
            for lender in lenders:
                masks[lender] &= ~masks[name]
                top_up(lender)
            return amount

        order = list(_most_constrained_first(counts, rivals))
        for name in order:
            masks[name] = first(held.get(name, 0) & free(name), counts[name])
        for name in order:
            top_up(name)
        for _ in range(_MOST_SWEEPS):
            moved = sum(borrow(name) for name in order if masks[name].bit_count() < counts[name])
            if moved <= _NEGLIGIBLE * sum(counts.values()):
                break
        return {name: masks[name] for name in counts}


def in_few_runs(masks: Mapping[Cell, Mask], frame: int) -> dict[Cell, Mask]:
    """The same placement with its slots renumbered, so that those of each cell lie together."""
    parts = sorted(_by_holders(whole(frame), masks, masks), key=lambda part: first(part[0], 1))
    placed, at, last = dict.fromkeys(masks, 0), 0, set[Cell]()
    while parts:
        # Next is the part that carries on most runs, and then the one that came first.
        parts.remove(chosen := max(parts, key=lambda part: len(last.intersection(part[1]))))
        length, last = chosen[0].bit_count(), set(chosen[1])
        for name in last:
            placed[name] |= whole(length) << at
        at += length
    return min(dict(masks), placed, key=lambda each: sum(len(to_ranges(m)) for m in each.values()))


def _shortage(counts: Mapping[Cell, int], placed: Mapping[Cell, Mask]) -> int:
    return sum(count - placed[name].bit_count() for name, count in counts.items())


def _by_holders(
    slots: Mask, cells: Iterable[Cell], masks: Mapping[Cell, Mask]
) -> list[tuple[Mask, list[Cell]]]:
    """Split `slots` into parts that are each held by the same cells."""
    parts: list[tuple[Mask, list[Cell]]] = [(slots, [])]
    for cell in cells:
        inside = [(part & masks[cell], [*holders, cell]) for part, holders in parts]
        outside = [(part & ~masks[cell], holders) for part, holders in parts]
        parts = [(part, holders) for part, holders in inside + outside if part]
    return parts


def _most_constrained_first(
    cells: Iterable[Cell], rivals: Mapping[Cell, Sequence[Cell]]
) -> Iterator[Cell]:
    """Maximum-cardinality search: next is the cell with the most rivals already placed."""
    placed_rivals = dict.fromkeys(cells, 0)
    queue = sorted((0, name) for name in placed_rivals)
    while queue:
        _, name = heapq.heappop(queue)
        if placed_rivals.pop(name, None) is not None:
            yield name
            for other in rivals[name]:
                if other in placed_rivals:
                    placed_rivals[other] += 1
                    heapq.heappush(queue, (-placed_rivals[other], other))
