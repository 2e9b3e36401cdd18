"""Kalman filters and the smoother, on arrays. Nothing here knows of MNE."""
