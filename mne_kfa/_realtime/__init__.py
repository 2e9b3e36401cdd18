"""Causal filters, streaming regression and workload decoding, after Durantin et al. (2016)."""
