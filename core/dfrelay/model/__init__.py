"""The network to be optimised: a scenario, its gains and links, and what a link carries."""
