"""The run folder: its schema, its files, and what it already holds."""
