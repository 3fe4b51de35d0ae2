"""What the page draws, as JSON. Only the page reads it, so it may change with any release.

Names are values and never keys, since a script's objects give some keys a meaning of their own.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic_core import to_json

from dfrelay.model.scenario import Scenario
from dfrelay.results.result import PlannedLink, Result
from dfrelay_coordinator.monitor.layout import Layout
from dfrelay_coordinator.monitor.power import powers
from dfrelay_coordinator.monitor.timeline import Sample

_SUMMARY = {"name", "method", "objective", "converged", "rounds", "gap", "warnings", "traffic"}
_RATES = {"total_rate", "value", "upper_bound"}


def encode(
    scenario: Scenario,
    layout: Layout,
    result: Result,
    samples: Sequence[Sample],
    notices: Sequence[str] = (),
) -> bytes:
    status, plan = result.network, result.plan
    state = result.model_dump(include=_SUMMARY | _RATES) | {
        "weighted": any(stream.weight != 1 for stream in scenario.file.streams.values()),
        "in_metres": layout.in_metres,
        "slots": plan.slots,
        "plan_total_rate": plan.total_rate,
        "notices": [*notices, *(status.stale if status else ())],
        "bound_holds": status is None or status.bound_holds,
        "agents": [{"name": n, **dict(agent)} for n, agent in status.agents.items()]
        if status
        else [],
        "nodes": _nodes(scenario, layout, result),
        "streams": _streams(scenario, result),
        "cells": _cells(scenario, result, samples),
        "history": {"at": [sample.at for sample in samples]}
        | {key: [_brief(getattr(s.figures, key)) for s in samples] for key in (*_RATES, "gap")},
    }
    return to_json(state, inf_nan_mode="null")


def _nodes(scenario: Scenario, layout: Layout, result: Result) -> list[dict[str, Any]]:
    power = powers(scenario, result.plan)
    return [
        {
            "name": name,
            "role": scenario.file.nodes[name].role,
            "x": place.real,
            "y": place.imag,
            "power": power[name]._asdict() if name in power else None,
        }
        for name, place in layout.places.items()
    ]


def _streams(scenario: Scenario, result: Result) -> list[dict[str, Any]]:
    planned: dict[str, list[PlannedLink]] = defaultdict(list)
    for link in result.plan.links:
        planned[link.stream].append(link)
    return [
        {
            "name": direct.stream,
            "source": direct.source,
            "destination": direct.destination,
            "control": direct.control,
            "rate": result.streams[direct.stream].rate,
            "links": [
                {
                    "relay": link.relay,
                    "rate": link.rate,
                    "source_slots": link.source_phase.slots,
                    "relay_slots": link.relay_phase.slots if link.relay_phase else [],
                }
                for link in planned[direct.stream]
            ],
        }
        for direct in scenario.links
        if direct.relay is None
    ]


def _cells(scenario: Scenario, result: Result, samples: Sequence[Sample]) -> list[dict[str, Any]]:
    past = [dict(zip(f.cells, np.c_[f.shares, f.share_prices], strict=True)) for _, f in samples]
    unknown = math.nan, math.nan
    return [
        {
            "name": name,
            "share": result.shares.get(name),
            "share_price": result.share_prices.get(name),
            "slots": result.plan.cells.get(name, []),
            "history": {
                key: [_brief(moment.get(name, unknown)[column]) for moment in past]
                for column, key in enumerate(("share", "share_price"))
            },
        }
        for name in scenario.cells
    ]


def _brief(number: float) -> float:
    """The history is most of what is sent, and no plot shows more digits."""
    return float(f"{number:.5g}")
