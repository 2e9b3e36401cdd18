"""The design: what each response weight adds to the data.

    response of a trial:  r(t) = sum_b w_b g_b(t - onset)
    column b of X:        x_b(t) = sum_trials g_b(t - onset), as changes on the working grid

The basis curves g span any smooth response. The family of usual shapes h_m lies in that span, and
is only what the prior and the tests expect.
"""
