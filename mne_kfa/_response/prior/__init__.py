"""The prior on the responses, learnt from the recording by empirical Bayes.

A pair's weights for one condition, w = (w_HbO, w_HbR) in units of their size, are a mixture:

    silent:     w = 0
    free:       w ~ N(0, f^2 V), for each scale f in ``SCALES``
    canonical:  w = (a_1 h_m, a_2 h_(m + lag)), a ~ N(0, A), for each member m of the family

The shares of the components and of the lags are learnt, and so is V. Most canonical pairs have one
common member, and the rest their own, so no pair has to take another's shape. ``agreement`` lets a
pair respond alike to all conditions. This is adaptive shrinkage with
canonical and data-driven covariances (Urbut et al. 2019, Nature Genetics 51, 187).
"""
