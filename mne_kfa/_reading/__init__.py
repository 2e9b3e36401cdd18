"""Recordings and their tables, read as the files mean them. Each format has a module."""
