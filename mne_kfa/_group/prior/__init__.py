"""The prior on a person's responses, learnt from the rest of a study by empirical Bayes.

In pair p, person i has the weights w of both chromophores and up to three conditions, on curves
that the study has in common. Their fit gives an estimate y with a known error covariance E::

    y = w + e                                     e ~ N(0, E)              ``estimates``
    w = m + d                                     d ~ N(0, f V_p)          ``mixture``
    m = B_p x_i                                                            ``means``
    V_p = b_p V + g m m' + t (D m)(D m)'                                   ``learning``

x_i holds the covariates, and D takes a curve's slope, so g and t are the variances of a person's
gain and delay. The scale f is one of ``SCALES``. Or the pair is unlike the study's, and keeps what
its own fit found. This is the two-level model of Friston et al. (2002, NeuroImage 16, 465), with
heavy tails.
"""
