"""Filling an agent's volume, which the agent itself also writes to."""

from collections.abc import Mapping
from pathlib import Path

from dfrelay.errors import InputError
from dfrelay.files.text import write_atomically
from dfrelay_agents.files.config import AgentConfig, read_config, write_config
from dfrelay_deploy.bundle.bundle import agent_file


def seed(volume: Path, config: AgentConfig, radio_files: Mapping[str, bytes]) -> None:
    """Put `config` in the volume, unless that would take the agent back to an older revision."""
    for relative, content in radio_files.items():
        if not (volume / relative).exists():
            write_atomically(volume / relative, content)
    path = agent_file(volume, config.name)
    if not _is_up_to_date(path, config):
        write_config(path, config)


def _is_up_to_date(path: Path, config: AgentConfig) -> bool:
    try:
        held = read_config(path)
    except InputError:
        return False
    # Revisions start again with a new key: in a new network, or for a name that is used again.
    return held.secret_key == config.secret_key and held.revision >= config.revision
