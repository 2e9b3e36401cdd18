.. _figures-group:

Group statistics
----------------

``python benchmarks/group.py`` makes studies of nine subjects from five real recordings, with 36 long
pairs each. Recordings recur within a study, but every subject has its own invented events, 5 s long.
The real taps stay in as noise. Figures are in per cent, with the standard error over studies.

False positives
~~~~~~~~~~~~~~~

Tests with p < 0.05 in 24 studies without a response (``null``). None of the 24 had a channel with
``p_fdr`` < 0.05.

.. csv-table::
   :header: Test, False positives

   "Channels, nine subjects", 6.1 ± 0.9 (HbO 6.7 and HbR 5.4)
   "Channels, five subjects", 3.8 ± 0.5
   "Channels, three subjects", 3.8 ± 0.5
   Regions of six pairs, 6.2 ± 3.0
   A contrast of two conditions, 4.0 ± 0.5
   Four subjects against five, 4.5 ± 0.4
   A continuous covariate, 3.7 ± 0.5
   "One recording, a contrast", 7.0 ± 0.3
   "One recording, regions", 8.8 ± 1.0

One recording's regions err most where a strong real response is left out of the model.
