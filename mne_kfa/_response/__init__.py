"""The model of a long channel, as doc/methods/joint.rst gives it.

    y = X w + Z c + v

``design`` builds X from the trials. ``noise`` learns the covariance of v, and integrates out the
couplings c to the scalp regressors Z. That leaves each channel a Gaussian likelihood for its
weights w, which is used three ways: ``prior`` shrinks it into curves, ``statistics`` tests it
without shrinkage, and ``trials`` lets the response vary from trial to trial.
"""
