"""``python -m mne_kfa``, the same as ``mne-kfa``."""

from ._cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
