"""Simulated recordings, planted responses and error measures."""
