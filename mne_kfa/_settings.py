"""The settings of the default model. doc/methods/joint.rst prints them, and has the equations."""

# The working grid
WORKING_RATE = 1.0  # Hz; responses lie below 0.3 Hz

# Scalp regressors
N_TRACKED = 2  # leading components of the short channels whose rhythms are tracked
MOST_SIGNALS = 48  # beyond this many short channels, their leading components stand for them
DRIFT_COSINES = 4  # terms in a drifting coupling
OWN_NOISE = 0.02  # share of a short channel's variance that the others cannot predict

# The pulse
PULSE_RANGE = (0.7, 3.5)  # Hz in which the usual heart rate is looked for
PULSE_MEMORY = 3.0  # s in which the rate forgets an excursion
LOST = 0.9  # radians: the SD of the phase from which the filter has lost the pulse
RATE_LAGS = (-2, 0, 2, 4, 6, 8, 11)  # s by which the scalp may follow the rate
STRENGTH_LAGS = (-2, 0, 2, 4)  # and the strength

# Design
BRIEF = 1.0  # s; shorter stimuli, and markers without a duration, count as this long
DURATION_JITTER = 0.05  # durations within this share of each other count as equal
RETURN = 18.0  # s after a stimulus that the curves span, at least
LONGEST_SPAN = 90.0  # s to which they reach toward the next trial
SMOOTHNESS = 1.8  # s over which a curve can change, just after a stimulus starts or stops
SLOWING = 0.04  # s of smoothness gained for each second since then
EVIDENT = 1e-4  # the p-value from which the data contradict the markers
OUTLASTS = (8.0, 12.0)  # s by which blocks must outlast brief markers, and others, to be corrected

# Noise
OUTLIER = 5.0  # robust SDs beyond which an unexplained change is motion
LEVEL_MEMORY = 20.0  # s in which the noise's level forgets
NOISE_MEMORY = 8.0  # s that the autoregression spans
QUIETEST = 3e-4  # the least noise in any band, as a share of a channel's variance
FILTERED_AWAY = 0.005  # the same, for data that were low-passed outside MNE
LOUDNESS_SMOOTHING = 2.0  # s, the SD of the window in which the noise level is followed
STEADY_CHANNELS = 8.0  # pseudo-channels of steady noise, so that a few cannot weight themselves
FIRST_RIDGE = 5.0  # the couplings' prior precision before it is learnt

# Amplitudes
CANONICAL = (5.3, 7.0, 0.1)  # the gamma response's peak in s, its order, and its undershoot
DELAY = (0.3, 1.5)  # s, the mean and SD of the delays that theta tolerates
LATENCY_SPREAD = 0.25  # the SD of the logarithm of a response's peak time
VAGUE = 10.0  # standard errors of theta: the size that an unshrunk curve is allowed
BASELINE = 13.0  # s after a stimulus from which its response may count as baseline
MOST_JOINT = 12  # conditions beyond which channels share the correlations between their windows

# The prior of the curves
SCALES = (0.6, 1.2, 2.5)  # f: a pair's size over the typical one
OPPOSITION = (-0.9, -0.4)  # the correlation of HbO and HbR in size, and in the rest of their shape
AGREEMENT = 0.8  # the correlation between conditions
DETAIL = 0.35  # of its peak, by which a free response departs from the family
TAIL = 0.05  # and what it may have beyond the usual time
SLOW = (1.5, 0.8, 0.3)  # SDs of its three slowest parts
PSEUDO_PAIRS = 2.0  # what these starting values count for, beside the recording's pairs
UPDATES = 3  # of the covariance
WIDE = 5.0  # standard errors of theta: the size of the responses that a band allows for

# Single trials, in units of the response's size
NEW = (0.02, 0.1, 0.2, 0.4, 0.7, 1.2)  # SDs that the part which is new in each trial can have
TREND = (0.0, 0.2, 0.5, 1.2)  # and the trend, over the whole recording
