"""Triggered updates: the smaller a change, the longer it waits before it is sent."""

# A change of this part of a value is sent at once, one of half as much after two rounds, and so on.
TRIGGER = 0.1
MOST_HELD_ROUNDS = 12


def is_triggered(change: float, held_rounds: int) -> bool:
    """Whether a relative change that has waited for these rounds must now be sent."""
    return change * held_rounds >= TRIGGER or held_rounds >= MOST_HELD_ROUNDS


def relative_change(old: float, new: float) -> float:
    return abs(new - old) / (max(old, new) or 1.0)
