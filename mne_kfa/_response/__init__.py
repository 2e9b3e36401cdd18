"""The joint model of responses, couplings and noise, on arrays."""
