"""The MNE edge: recordings are checked and turned into arrays here, and built again."""
