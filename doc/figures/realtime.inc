Real time
---------

The streaming regressor
~~~~~~~~~~~~~~~~~~~~~~~

``python benchmarks/realtime.py`` runs :class:`mne_kfa.OnlineRegressor` on four finger-tapping runs
and a recording without events, and scores the long HbO channels from two minutes on. Power is the
median channel's. Responses of 0.3 µM are planted in ten draws, with stimuli of 1 to 20 s. The share
kept is the change that they make to the output, projected on them: a mean, with the worst draw in
brackets. These are the recordings on which the regressor's time constants were chosen.

======================================== =========== =========== =========== =========== ===========
Recording                                Tapping 1   Tapping 2   Tapping 3   Tapping 4   No events
======================================== =========== =========== =========== =========== ===========
Power left, 0.05 to 0.15 Hz              0.08        0.24        0.10        0.13        0.19
The same without the EKF                 0.10        0.23        0.10        0.14        0.21
Power left above 0.6 Hz                  0.05        0.14        0.17        0.25        0.14
The same without the EKF                 0.06        0.17        0.21        0.27        0.18
Response kept, no markers                0.92 (0.60) 0.95 (0.82) 0.98 (0.78) 1.00 (0.91) 1.00 (0.94)
Response kept, with markers              0.99 (0.98) 0.99 (0.96) 0.98 (0.94) 0.99 (0.95) 1.00 (0.99)
``theta`` over the planted peak          1.00        1.00        1.07        1.00        1.02
``abs(t) > 1.96`` with no response       0.6 %       3.1 %       5.8 %       0.8 %       2.4 %
======================================== =========== =========== =========== =========== ===========

Summed over channels, the tapping runs keep 0.12 to 0.24 of their power from 0.05 to 0.15 Hz. The
last recording keeps 1.17: three of its 100 channels hold 91 % of that power, and theirs is sensor
noise, which the short channels cannot explain.

Speed in real time
~~~~~~~~~~~~~~~~~~

From the same script, in CPU time on one thread of a shared AMD EPYC machine. Runs differ by up to a
factor of two.

================================================== ================== ==============
Regressor, per sample                              A sample at a time One chunk
================================================== ================== ==============
100 long and 16 short channels                     0.20 ms            0.09 ms
200 long and 32 short channels                     0.54 ms            0.46 ms
================================================== ================== ==============

The two ways of cutting gave identical output. On 100 channels of 300 s at 10 Hz,
:func:`mne_kfa.filter_hr` is 320 times as fast as filterpy, and differs from it by 3e-15 of the
largest value.

Decoding workload
~~~~~~~~~~~~~~~~~

Durantin's recordings are not public, so ``python benchmarks/realtime_workload.py`` **plants graded
responses in real noise**, with the timings of the paper's two tasks. A "subject" is 16 long pairs
of one of the five recordings above, at 2 Hz, of which 8 respond. The recordings are played forward
and backward to fill the task, so noise repeats and subjects are not independent. The figures compare
filters, and say nothing of how well real workload can be decoded.

- Flight: 18 subjects and 40 trials, with peaks of 0.2 or 0.4 µM. The stimulus lasts 11 s, a guess.
- Digits: 9 subjects and 27 trials, with peaks of 0.2, 0.3 or 0.4 µM for 5, 7 or 9 s. It has nine
  folds. Peaks are sought for 18 s: the paper's 30 s take in the next trial, and left every filter
  at chance (28 to 36 %).

η² is a mean over the responding channels. Accuracies are in per cent, with standard errors of 2 to
4 points.

================================== ========= ======== =========== =========== ========= ========
Filter                             Flight η² Accuracy Sensitivity Specificity Digits η² Accuracy
================================== ========= ======== =========== =========== ========= ========
Butterworth                        0.15      56       58          55          0.03      30
MACD                               0.25      59       58          59          0.17      33
Nominal Kalman                     0.45      66       64          69          0.32      31
Augmented Kalman                   0.38      63       60          65          0.28      35
Regression, then Butterworth       0.45      65       66          64          0.30      37
Regression, then MACD              0.61      73       73          73          0.45      44
Regression, then nominal           0.76      75       76          74          0.50      41
**Regression, then augmented**     0.71      76       75          76          0.48      42
The same, Q/R by effect size index \-        71       71          71          \-        44
The same, Q/R by likelihood        \-        74       74          74          \-        51
The same, labels shuffled          \-        48       \-          \-          \-        31
The same, no response planted      \-        47       \-          \-          \-        37
Chance                             0.06      50       50          50          0.11      33
================================== ========= ======== =========== =========== ========= ========

The two controls use the 30 s window. With Q/R tuned by the index inside the folds, they give 50 and
48 % in flight, and 27 and 33 % in digits. Regression brings most of the gain: after it, the Kalman
filter leads MACD by 3 ± 2 points in flight and trails it by 2 ± 4 in digits.

When the stimulus has no effect
~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~

The digit task's markers on regressed noise, from the same script. The rise is the highest point of
the mean trial.

================================================= ========= ====
Filter                                            Rise (µM) η²
================================================= ========= ====
Butterworth                                       0.01      0.13
Augmented Kalman, the default                     0.00      0.09
With Q/R = 1e-4                                   0.02      0.09
With ``amplitude=1e-6``                           0.23      0.11
With both                                         0.85      0.20
With both, and each trial's own duration          0.78      0.86
================================================= ========= ====

Detecting onsets
~~~~~~~~~~~~~~~~

A trial counts as found if ``detect_onsets`` reports one from 1 s before it to 5 s after. False
onsets a minute are in brackets. With responses this small, detection is not much above chance.

====== =========== ================ ===========
Task   As measured After regression No response
====== =========== ================ ===========
Flight 35 % (2.4)  43 % (1.8)       27 % (2.5)
Digits 34 % (1.8)  51 % (0.9)       28 % (2.1)
====== =========== ================ ===========
