"""Figures, drawn from MNE objects, tables and arrays. Nothing here imports a method."""
