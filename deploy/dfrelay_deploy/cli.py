"""The `dfrelay` command: its subcommands, and how errors become exit statuses."""

import sys

import typer

from dfrelay.errors import InputError
from dfrelay_deploy.commands.import_trace import import_trace

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
app.command("import")(import_trace)


@app.callback()
def _root() -> None:
    """A control plane for decode-and-forward relay networks."""


def main() -> None:
    try:
        app(prog_name="dfrelay")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
