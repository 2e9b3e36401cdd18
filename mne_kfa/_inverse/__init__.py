"""EEG and MEG source imaging with state-space models of the sources."""
