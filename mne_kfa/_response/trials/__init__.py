"""Single trials. Trial i of a condition has the response a_i h + d_i h', in size and in timing.

    size:    a_i = x_i + n_i,      n_i ~ N(0, new^2)
    trend:   x_i = x_(i-1) + m_i,  m_i ~ N(0, slow^2 (t_i - t_(i-1)) / (t_last - t_first))
    timing:  d_i has only a part that is new in each trial

``banded`` measures each trial beside the trials that overlap it, and ``states`` smooths those
measurements. ``single`` takes turns between the two, and learns the noise again without the trials.
"""
