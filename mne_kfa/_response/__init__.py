"""The model of a long channel, with a module for each step of doc/methods/joint.rst.

    y = X w + Z c + v

``design`` builds X from the trials and the ``curves``. ``noise`` learns the covariance of v, and
``likelihood`` integrates out the couplings c to the scalp regressors Z. That leaves each channel a
Gaussian likelihood for its weights w, which is used three ways: ``amplitudes`` reads it along the
``shapes`` without shrinkage, ``prior`` shrinks it into curves, and ``trials`` lets it vary.
"""
