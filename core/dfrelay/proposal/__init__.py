"""Proposing a whole scenario from a trace, which only says who hears whom."""

from dfrelay.proposal.draft import Proposal, Wishes, propose

__all__ = ["Proposal", "Wishes", "propose"]
