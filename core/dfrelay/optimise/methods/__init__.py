"""The iterative methods. `base` describes the round that they share."""
