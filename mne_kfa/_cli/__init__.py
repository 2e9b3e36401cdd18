"""The ``mne-kfa`` command."""
