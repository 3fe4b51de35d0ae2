"""`dfrelay import`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from dfrelay.errors import InputError
from dfrelay_deploy.bundle import protection
from dfrelay_deploy.terminal import say, warn


def import_trace(
    trace: Annotated[
        Path, typer.Argument(help="A K7 trace or a CSV of sender, receiver and RSSI; may be gzip.")
    ],
    out: Annotated[Path, typer.Option(metavar="SCENARIO", help="The scenario file to write.")],
    tx_power_dbm: Annotated[
        float | None,
        typer.Option(help="The power that the trace was sent at. Default: its txpower, or 0."),
    ] = None,
    budget_dbm: Annotated[
        float | None,
        typer.Option(help="Each node's mean power budget. Default: the transmit power."),
    ] = None,
    noise_dbm: Annotated[
        float | None,
        typer.Option(
            help="Noise over the whole band. Default: low enough for every link that was heard; "
            "-95 with --ideal."
        ),
    ] = None,
    relay: Annotated[
        list[str] | None, typer.Option(metavar="NODE", help="A relay; repeat for more.")
    ] = None,
    stream: Annotated[
        list[str] | None,
        typer.Option(metavar="SOURCE:DESTINATION", help="A stream; repeat for more."),
    ] = None,
    replay: Annotated[
        float | None,
        typer.Option(
            metavar="SPEED",
            help="Have the radios replay the trace this much faster. Implies --ideal, unless "
            "--modem or --margin-db is given.",
        ),
    ] = None,
    modem: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Such as 802.15.4 or 802.11g, or shannon for the ideal rate. Default: a guess.",
        ),
    ] = None,
    margin_db: Annotated[
        float | None, typer.Option(help="Plan every SNR this much lower. Default: 3.")
    ] = None,
    ideal: Annotated[
        bool,
        typer.Option("--ideal", help="Propose the paper's ideal two-hop radios, in format 1."),
    ] = False,
) -> None:
    """Make a scenario from measured RSSI, proposing whatever is not given."""
    # Imported here, so that other commands do not pay for it.
    from dfrelay.files.text import as_text, keep_copy, write_atomically
    from dfrelay.proposal.draft import propose
    from dfrelay.proposal.site import ImportOptions

    if replay is not None and as_text(str(trace)) != str(trace):
        raise InputError(f"{trace}: a scenario cannot hold this path for --replay; rename it")
    options = ImportOptions(
        tx_power_dbm=tx_power_dbm,
        budget_dbm=budget_dbm,
        noise_dbm=noise_dbm,
        relays=tuple(relay or ()),
        streams=tuple(stream or ()),
        replay_speed=replay,
        modem=modem,
        margin_db=margin_db,
        ideal=ideal,
    )
    proposal = propose(trace, out.parent, options)
    try:
        if protection.is_same(out, trace):
            raise InputError(f"{out}: is the trace itself; give --out another name")
        protection.check_file(out, inputs=())
        if out.is_file() and out.read_bytes() != proposal.text.encode():
            warn(f"{out} was there already, and is kept as {keep_copy(out)}")
        write_atomically(out, proposal.text)
    except OSError as error:
        raise InputError(f"{out}: cannot be written ({error.strerror}); change --out") from None
    for note in proposal.notes:
        say(note)
    for line in proposal.scenario.warnings:
        warn(line)
    if links := proposal.scenario.links:
        relayed = sum(link.relay is not None for link in links)
        say(f"wrote {out}; direct links: {len(links) - relayed}, relayed links: {relayed}")
    else:
        file = proposal.scenario.file
        say(f"wrote {out}; nodes: {len(file.nodes)}, streams: {len(file.streams)}")
    # Only the agents have radios, so solve would replay nothing.
    say(f"next: dfrelay {'solve' if replay is None else 'run'} {shlex.quote(str(out))}")
