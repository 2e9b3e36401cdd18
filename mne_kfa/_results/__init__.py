"""A fitted recording: its numbers, tables and file."""
