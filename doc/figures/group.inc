.. _figures-group:

Group statistics
----------------

``python benchmarks/group.py`` makes studies of nine subjects from five real recordings, with 36 long
pairs each. Recordings recur within a study, but every subject has its own invented events, 5 s long.
The real taps stay in as noise. Figures are in per cent, with the standard error over studies.
It takes about 14 minutes of one AMD EPYC core, most of that in the comparison of power.

False positives
~~~~~~~~~~~~~~~

Tests with p < 0.05 in 24 studies without a response (``null``). One of the 24 had a channel with
``p_fdr`` < 0.05.

.. csv-table::
   :header: Test, False positives

   "Channels, nine subjects", 4.6 ± 0.7 (HbO 4.5 and HbR 4.6)
   "Channels, five subjects", 4.0 ± 0.6
   "Channels, three subjects", 3.4 ± 0.4
   Regions of six pairs, 8.7 ± 3.2
   A contrast of two conditions, 4.0 ± 0.6
   Four subjects against five, 3.6 ± 0.6
   A continuous covariate, 3.0 ± 0.5
   "One recording, a contrast", 4.9 ± 0.2
   "One recording, regions", 6.7 ± 0.8

One recording's regions err most where a strong real response is left out of the model.

Power
~~~~~

In 12 studies (``power``), half the pairs respond with 40 nM of HbO and a third as much HbR. The
amplitude varies by 40 % between subjects, and the peak from 4.5 to 7 s. Both packages get the data at
2 Hz. ``run_glm`` has autoregressive noise and every short channel as a regressor. Power is taken at the
threshold that passes 5 % of a method's silent channels.

.. csv-table::
   :header: Method, "Power, HbO", "Power, HbR", "Silent with p < 0.05, HbO", "Silent with p < 0.05, HbR"

   "``fit_hr``, ``fit_group``", 78 ± 5, 63 ± 6, 3.2, 3.2
   "``run_glm``, ``mixedlm``", 65 ± 7, 48 ± 7, 15.3, 0.0
   "``run_glm``, ``mixedlm`` for each chromophore", 67 ± 7, 49 ± 7, 6.9, 5.1
   "``run_glm``, t test", 56 ± 7, 48 ± 6, 7.4, 4.6

Bands
~~~~~

How often the 95 % band holds the true curve, in responding channels from 1 to 18 s, in four studies
(``bands``). The overlapping trials are from ``simulate_recording``. The last column is a t interval
around the mean of the fits' own, shrunk, curves.

.. csv-table::
   :header: Study, ``fit_group``, Mean of shrunk curves

   "Real noise, 9 subjects", 96.9 ± 0.4, 58 ± 3
   "Overlapping trials, 9 subjects", 95.6 ± 1.2, 64 ± 5
   "Overlapping trials, 30 subjects", 93.1 ± 0.9, 43 ± 1
