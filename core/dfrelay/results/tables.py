"""A result as flat tables, for pandas and for notebooks."""

import math
from html import escape
from typing import TYPE_CHECKING

from dfrelay.errors import listed

if TYPE_CHECKING:
    from dfrelay.results.result import Result

Table = list[dict[str, object]]

_MOST_ROWS_SHOWN, _MOST_TROUBLES = 30, 5


def tables_of(result: "Result") -> dict[str, Table]:
    tree = result.model_dump()
    streams = tree["streams"].items()
    return {
        "streams": [{"stream": name} | _scalars(row) for name, row in streams],
        "routes": [
            {"stream": name, "route": " > ".join(route["nodes"])} | _scalars(route)
            for name, row in streams
            for route in row.get("routes", ())
        ],
        "links": tree["links"],
        "cells": [
            {"cell": name, "share": share, "share_price": result.share_prices.get(name)}
            for name, share in result.shares.items()
        ],
        "nodes": [{"node": n, "power_price": price} for n, price in result.power_prices.items()],
        "plan": [
            _scalars(link)
            | {"phase": phase, "slots": sum(stop - start for start, stop in sent["slots"])}
            | {"mode_mbps" if key == "mbps" else key: v for key, v in _scalars(sent).items()}
            for link in tree["plan"]["links"]
            for phase in ("source", "relay")
            if (sent := link[f"{phase}_phase"])
        ],
    }


def _scalars(row: dict[str, object]) -> dict[str, object]:
    nested = "routes", "nodes", "relays", "slots", "source_phase", "relay_phase"
    return {key: value for key, value in row.items() if key not in nested}


def headline(result: "Result") -> str:
    unit, scale = ("Mbit/s", mhz) if (mhz := result.bandwidth_mhz) else ("bit/s/Hz", 1)
    summary = (
        f"{result.name}: {result.plan.total_rate * scale:.5g} {unit} on the air, from an "
        f"allocation of {result.total_rate * scale:.5g} ({result.objective})"
    )
    return "; ".join([summary, ": ".join(verdict(result)), *troubles(result)])


def verdict(result: "Result") -> tuple[str, str]:
    """A word or two, and what they rest on."""
    label = "converged" if result.converged else "NOT CONVERGED"
    if (floors := result.floors) and not floors.met:
        label = "FLOORS NOT MET"
    rounds = f"after {result.rounds} round{'s' * (result.rounds != 1)} of {result.method}"
    # A gap is to the best allocation that meets the floors, so without one it means nothing.
    if floors and not floors.are_allocated:
        if floors.part_bound == 0:
            return label, "a stream with a floor has no route"
        if floors.part_bound is None:
            return label, f"neither met nor proven impossible {rounds}"
        most = math.ceil(1e4 * floors.part_bound) / 1e4
        return label, f"no allocation meets over {most:.2%} of every floor at once"
    bound = result.upper_bound * (result.bandwidth_mhz or 1)
    return label, f"proven gap {result.gap:.1e} (bound {bound:.5g}) {rounds}"


def troubles(result: "Result") -> list[str]:
    """What keeps a live network's result from being that of the whole scenario."""
    if not (network := result.network):
        return []
    silent = [f"no answer from {listed(network.silent)}"] if network.silent else []
    return silent + network.stale[:_MOST_TROUBLES]


def to_html(result: "Result") -> str:
    tables = tables_of(result)
    used = [link for link in tables["links"] if link["admitted"]]
    return "".join(
        [
            f"<p><b>{escape(headline(result))}</b></p>",
            *(f"<p>{escape(note)}</p>" for note in result.warnings),
            _html_table("streams", tables["streams"]),
            _html_table("routes", tables["routes"]) or _html_table("admitted links", used),
            _html_table("cells", tables["cells"]),
        ]
    )


def _html_table(caption: str, table: Table) -> str:
    def cell(value: object) -> str:
        text = f"{value:.4g}" if isinstance(value, float) else "" if value is None else str(value)
        return f"<td>{escape(text)}</td>"

    if not table:
        return ""
    shown = table[:_MOST_ROWS_SHOWN]
    if len(shown) < len(table):
        caption += f": the first {len(shown)} of {len(table)}"
    head = "".join(f"<th>{key}</th>" for key in table[0])
    body = "".join(f"<tr>{''.join(cell(row.get(key)) for key in table[0])}</tr>" for row in shown)
    return f"<table><caption>{caption}</caption><tr>{head}</tr>{body}</table>"
