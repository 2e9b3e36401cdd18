"""The tests. They use no shrinkage toward zero, which would invalidate them.

    w = theta h + u,  u ~ N(0, (DEVIATION size)^2 D)

theta has no prior, and is read off as the fitted curve's peak. The shape h is a channel's own, the
same for all its conditions unless they clearly differ. The deviation u matters only for responses
so strong that the family's misfit would outweigh the noise. theta's variance has three parts:

    noise + variation between trials + a scalp signal that follows the task
"""
