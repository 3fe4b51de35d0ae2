"""The live page, its metrics, and the report that shows a finished run in the same views."""
