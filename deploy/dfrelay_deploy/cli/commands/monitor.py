"""Watching a network, and looking back at it: `monitor` and `review`."""

from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated

import typer

from dfrelay.errors import InputError
from dfrelay_agents.runtime.stopping import StopRequest
from dfrelay_deploy.cli.commands import options
from dfrelay_deploy.terminal import say


def monitor(
    folder: options.BundleArgument,
    host: Annotated[
        str, typer.Option(help="The address to listen on. Whoever reaches it can read the page.")
    ] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 picks a free one.")] = 8750,
    record: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="Keep gains, plans, rates and faults there, as CSV."),
    ] = None,
    record_mb: Annotated[
        int, typer.Option(min=1, metavar="MB", help="Beyond this size, the oldest data is removed.")
    ] = 1000,
    record_every: Annotated[
        float, typer.Option(metavar="SECONDS", help="The time between samples, from 1 to 3600.")
    ] = 10,
    via: options.Via = None,
) -> None:
    """Serve a live, read-only page of the network, and /metrics for Prometheus."""
    if not 1 <= record_every <= 3600:
        raise InputError(f"--record-every: should be from 1 to 3600 seconds, not {record_every:g}")
    with StopRequest() as stop, ExitStack() as stack:
        from dfrelay_coordinator.monitor.live import serve
        from dfrelay_coordinator.record.recorder import Recorder

        recorder = Recorder(record, record_mb * 10**6, record_every) if record else None
        if recorder:
            stack.enter_context(closing(recorder))
        live = stack.enter_context(serve(folder, host, port, recorder, via))
        say(f"monitor: {live.url}")
        while not stop.is_made():
            live.refresh(stop.is_made)


def review(
    folder: Annotated[
        Path, typer.Argument(metavar="FOLDER", help="What `monitor --record` wrote.")
    ],
    since: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Such as 2026-03-01T14:30, in UTC unless it has a zone."),
    ] = None,
    until: Annotated[
        str | None, typer.Option(metavar="TIME", help="The network is shown as it was then.")
    ] = None,
    json: options.JsonFile = None,
    report: options.ReportFile = None,
    tables: Annotated[
        Path | None,
        typer.Option(
            metavar="OUT",
            help="Write each table into this folder as one plain CSV file.",
            rich_help_panel="Output",
        ),
    ] = None,
) -> None:
    """Look back at a record: its faults, a report, or its tables. It needs no network."""
    from dfrelay_deploy.cli import reviewing
    from dfrelay_deploy.cli.output import Output

    raise typer.Exit(reviewing.review(folder, since, until, Output(json, report), tables))
