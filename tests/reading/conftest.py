import warnings

import pytest

import mne_kfa as kfa


@pytest.fixture
def read():
    """Read a file, and check that there is a note for each pattern given, and no other."""

    def call(path, *notes, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            raw = kfa.read_raw(path, **options)
        said = [str(one.message) for one in caught]
        assert len(said) == len(notes), said
        assert all(any(note in text for text in said) for note in notes), said
        return raw

    return call
