"""The coordinator, which moves spectrum between control nodes."""
