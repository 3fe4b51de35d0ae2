"""A format 1 network of the paper's ideal radios, with routes of at most two hops."""
