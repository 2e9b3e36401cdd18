"""Motion artefacts: detection and spline correction."""
