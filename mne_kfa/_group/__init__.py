"""Random-effects statistics over the fits of many subjects."""
