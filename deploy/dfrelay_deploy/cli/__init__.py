"""The `dfrelay` command, and what it prints."""
