"""Proposing a whole scenario from a trace, which only says who hears whom."""
