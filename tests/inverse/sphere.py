import os
from functools import cache

import mne

# MNE reads this when it first needs it. Compiling its kernels takes far longer than these small
# heads take without them.
os.environ.setdefault("MNE_USE_NUMBA", "false")


@cache
def sphere_model():
    """Return the head that the tests share."""
    return mne.make_sphere_model((0, 0, 0), 0.095)
