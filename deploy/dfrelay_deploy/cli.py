"""The `dfrelay` command: its subcommands, and how errors become exit statuses."""

import io
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from dfrelay.errors import InputError
from dfrelay_deploy.commands import cluster, compose, import_trace, monitor, operate, optimise

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
app.command()(optimise.run)
app.command()(optimise.solve)
app.command()(optimise.simulate)
app.command()(operate.check)
app.command()(operate.bundle)
app.command()(operate.agent)
app.command()(operate.status)
app.command()(operate.apply)
app.command()(compose.compose)
app.command()(monitor.monitor)
app.command("import")(import_trace.import_trace)
app.add_typer(cluster.app, name="cluster")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"dfrelay {version('dfrelay')}")
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """A control plane for decode-and-forward relay networks. Try: dfrelay run paper

    Exit status: 0 converged or done, 1 failed or not converged, 2 bad input.
    """


def main() -> None:
    # A host's locale may lack the letters of a name, or the Greek ones of the help.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="dfrelay")
    except KeyboardInterrupt:
        sys.exit(130)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        subject = f"{error.filename}: " if error.filename else ""
        print(f"error: {subject}{error.strerror or error}", file=sys.stderr)
        sys.exit(1)
