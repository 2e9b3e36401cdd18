"""The prior."""
