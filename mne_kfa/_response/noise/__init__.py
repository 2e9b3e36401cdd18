"""The noise."""
