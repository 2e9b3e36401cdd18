"""The design."""
