"""The files in static/, joined into one page that loads nothing else."""

import base64
import hashlib
from importlib.resources import files
from string import Template

# They become one module, so each may use what those before it define.
_SCRIPTS = ("dom", "format", "focus", "table", "chart", "map", "summary", "trends", "lists", "main")


def assemble(state: bytes | None = None) -> str:
    """With a `state` the page is a report of it. Without, it keeps asking its server for one."""
    script = "\n".join(_read(f"{name}.js") for name in _SCRIPTS)
    style = _read("page.css")
    policy = (
        f"default-src 'none'; script-src {_digest(script)}; style-src {_digest(style)}; "
        "img-src data:; base-uri 'none'; form-action 'none'"
    )
    return Template(_read("page.html")).substitute(
        policy=policy if state else f"{policy}; connect-src 'self'",
        style=style,
        script=script,
        # No name may end the script element that holds it.
        state=state.decode().replace("<", r"\u003c") if state else "null",
    )


def _read(name: str) -> str:
    return (files("dfrelay_coordinator.monitor") / "static" / name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
