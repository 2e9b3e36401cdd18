"""How good each pair's signal is: its heartbeat, its gaps, saturation and motion."""
