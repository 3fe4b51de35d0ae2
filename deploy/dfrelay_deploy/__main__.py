"""Where the `dfrelay` command starts."""

import signal


def main() -> None:
    # There is nothing to clean up during the imports, so Ctrl-C need not print their traceback.
    handler = signal.getsignal(signal.SIGINT)
    if handler is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    from dfrelay_deploy.cli import app

    signal.signal(signal.SIGINT, handler)
    app.main()


if __name__ == "__main__":
    main()
