"""Loaded by Ansible: prints one line of JSON for each task's outcome on each host."""

import json
from typing import Any

from ansible.plugins.callback import CallbackBase  # type: ignore[import-untyped]


class CallbackModule(CallbackBase):  # type: ignore[misc]
    CALLBACK_VERSION = 2.0
    CALLBACK_TYPE = "stdout"
    CALLBACK_NAME = "dfrelay_outcomes"

    def v2_runner_on_ok(self, result: Any) -> None:
        _report("ok", result)

    def v2_runner_on_failed(self, result: Any, ignore_errors: bool = False) -> None:
        _report("failed", result)

    def v2_runner_on_unreachable(self, result: Any) -> None:
        _report("unreachable", result)


def _report(outcome: str, result: Any) -> None:
    event = {"host": result._host.get_name(), "outcome": outcome, "task": result.task_name}
    given = result._result
    texts = {"msg": str(given.get("msg") or "")}
    for stream in ("stdout", "stderr"):
        # A module that crashed has no output of its own, and its last words are under another key.
        texts[stream] = str(given.get(stream) or given.get(f"module_{stream}") or "")
    print(json.dumps(event | texts), flush=True)
