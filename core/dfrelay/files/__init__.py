"""Reading and writing files: text in any encoding, YAML and JSON, and their validation."""
