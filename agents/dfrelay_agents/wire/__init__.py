"""The messages, their encoding, and what an agent last heard from each neighbour."""
