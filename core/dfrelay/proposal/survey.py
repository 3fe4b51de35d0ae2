"""Who hears whom, and how well, over a whole trace."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable

from dfrelay.model.link import Hop
from dfrelay.traces.reader import Sample


class SiteSurvey:
    def __init__(self, samples: Iterable[Sample]) -> None:
        totals: dict[Hop, float] = defaultdict(float)
        counts: Counter[Hop] = Counter()
        self.undated = 0
        self.first_time, self.last_time = math.inf, -math.inf
        self.channels: set[range] = set()
        for sample in samples:
            hop = sample.sender, sample.receiver
            totals[hop] += sample.gain_db
            counts[hop] += 1
            if sample.time is None:
                self.undated += 1
            else:
                self.first_time = min(self.first_time, sample.time)
                self.last_time = max(self.last_time, sample.time)
            self.channels.update(sample.channels)

        self.rows: Counter[str] = Counter()
        """How many measurements each node is in."""
        for (sender, receiver), count in counts.items():
            self.rows.update({sender: count, receiver: count})
        # Everything is sorted, so that the order of the rows does not change the proposal.
        self.nodes = sorted({node for hop in totals for node in hop}, key=_naturally)
        self.gains_db = {
            hop: round(round(totals[hop] / counts[hop], 8), 2)
            for hop in sorted(totals, key=lambda hop: (_naturally(hop[0]), _naturally(hop[1])))
        }
        self.neighbours: dict[str, set[str]] = {node: set() for node in self.nodes}
        """The nodes that each one hears or is heard by."""
        for sender, receiver in totals:
            self.neighbours[sender].add(receiver)
            self.neighbours[receiver].add(sender)


def _naturally(name: str) -> tuple[int, str]:
    """Puts n2 before n10."""
    return len(name), name
