from functools import cache

import mne


@cache
def sphere_model():
    """Return the head that the tests share. MNE takes seconds to fit its layers."""
    return mne.make_sphere_model((0, 0, 0), 0.095)
