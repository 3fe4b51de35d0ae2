"""The `dfrelay` command: its subcommands, and how errors become exit statuses."""

import io
import signal
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from dfrelay.errors import InputError
from dfrelay.files.text import plain_minus
from dfrelay_deploy.cli.commands import (
    air,
    cluster,
    compare,
    compose,
    emulate,
    import_trace,
    membership,
    monitor,
    operate,
    optimise,
)
from dfrelay_deploy.terminal import report_error, say, start_log

_PORTABLE = ("check", "solve", "simulate", "compare", "import", "review")

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
app.command()(optimise.run)
app.command()(optimise.solve)
app.command()(optimise.simulate)
app.command()(compare.compare)
app.command()(emulate.emulate)
app.command()(operate.check)
app.command()(operate.bundle)
app.command()(operate.agent)
app.command()(operate.status)
app.command()(operate.apply)
app.command()(membership.join)
app.command()(membership.revoke)
app.command()(compose.compose)
app.command()(monitor.monitor)
app.command()(monitor.review)
app.command("import")(import_trace.import_trace)
app.add_typer(air.air, name="air")
app.add_typer(cluster.cluster, name="cluster")


def _show_version(asked: bool) -> None:
    if asked:
        say(f"dfrelay {version('dfrelay')}")
        raise typer.Exit


@app.callback()
def _root(
    context: typer.Context,
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """A control plane for decode-and-forward relay networks. Try: dfrelay run paper

    Exit status: 0 converged or done, 1 failed or not converged, 2 bad input.
    """
    command = context.invoked_subcommand
    if command not in _PORTABLE and not hasattr(signal, "SIGHUP") and "--help" not in sys.argv:
        raise OSError(
            f"{command} needs the signals, sockets and file modes of POSIX; use Linux, or WSL 2 "
            f"on Windows, where only these run without it: {', '.join(_PORTABLE)}"
        )


def main() -> None:
    # A host's locale may lack the letters of a name, or the Greek ones of the help.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    start_log("dfrelay")
    # A number may come as an argument of its own, or as in --noise-dbm=-95.
    sys.argv[1:] = ["=".join(map(plain_minus, each.split("="))) for each in sys.argv[1:]]
    try:
        app(prog_name="dfrelay")
    except KeyboardInterrupt:
        sys.exit(130)
    except (InputError, OSError) as error:
        sys.exit(report_error(error))
