"""Cutting a scenario into files for the agents, shipping them, and changing them later."""
