"""Scalp physiology: the oscillator model, its tracker, and the regressors made from it."""
