"""The reports' figures, each with the numbers that it shows."""
