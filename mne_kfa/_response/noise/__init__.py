"""The noise, and the likelihood that it gives the weights.

    level:       l_t = k l_(t-1) + v_t, where v_t is the noise's change from one point to the next
    innovation:  e_t = l_t + a_1 l_(t-1) + ... + a_p l_(t-p) ~ N(0, (sigma / u_t)^2)
    couplings:   c_j ~ N(0, sigma^2 / ridge_j)

Each channel has its own a and sigma. The channels share the ridges and the row weights u. A change
that is missing, or is motion, is unknown and integrated out, as the couplings are. That leaves

    log p(y | w) = s'w - w'J w / 2 + constant, with the score s and the information J.
"""
