"""What an agent keeps on disk: its configuration, and a control node's grant."""
