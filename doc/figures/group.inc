.. _figures-group:

Group statistics
----------------

``python benchmarks/group.py`` makes studies of nine subjects from five real recordings, with 36 long
pairs each. Recordings recur within a study, but every subject has its own invented events, 5 s long.
The real taps stay in as noise. Figures are in per cent, with the standard error over studies.
The comparison of power takes over ten minutes of one AMD EPYC core, and the rest about one.

False positives
~~~~~~~~~~~~~~~

Tests with p < 0.05 in 24 studies without a response (``null``).

.. csv-table::
   :file: group_null.csv
   :header-rows: 1

One recording's regions err most where a strong real response is left out of the model.

Power
~~~~~

In 12 studies (``power``), half the pairs respond with 40 nM of HbO and a third as much HbR. The
amplitude varies by 40 % between subjects, and the peak from 4.5 to 7 s. Both packages get the data at
2 Hz. ``run_glm`` has autoregressive noise and every short channel as a regressor. Power is taken at the
threshold that passes 5 % of a method's silent channels.

.. csv-table::
   :file: group_power.csv
   :header-rows: 1

Bands
~~~~~

How often the 95 % band holds the true curve, in responding channels from 1 to 18 s, in four studies
(``bands``). The overlapping trials are from ``simulate_recording``. The last column is a t interval
around the mean of the fits' own, shrunk, curves.

.. csv-table::
   :file: group_bands.csv
   :header-rows: 1

Designs and corrections
~~~~~~~~~~~~~~~~~~~~~~~

``python benchmarks/group_tests.py`` fits the same five recordings 600 times, with 12 long pairs and
three invented conditions, and draws null studies from those fits (``six``, ``twenty``, ``unequal``). The
unequal groups have 6 and 14 subjects, or 6, 5 and 9; the true responses of the six vary around zero
with an SD of 100 nM, and the others have none.

The table gives false positives in per cent, where 5 is right. The rows down to the F tests count tests
in 80 studies. Those for corrections and clusters count the studies, of 400, with any finding. The last
counts channels whose band misses zero at any time. Six subjects have 32 flips, so an exact permutation
test errs in 3.1 % of their studies. Bonferroni's correction and the band are bounds, and err less
than they may. Groups of two are too small to test conditions by three groups.

.. csv-table::
   :file: group_tests.csv
   :header-rows: 1

The same for each of the 600 fits alone (``single``):

.. csv-table::
   :file: single_tests.csv
   :header-rows: 1

Fifty people
~~~~~~~~~~~~

Finger tapping and hand clenching, ten trials of each, in 13 pairs over the left motor cortex
(``people``; OpenFNIRS-sensorimotor, by Klinkhammer, Näher, Raible, Lührs, Klein and Sorger, CC BY 4.0).
Each cell has the channels or clusters found, and the least corrected p-value. The data have no
positions, so clusters extend over time alone.

.. csv-table::
   :file: group_people.csv
   :header-rows: 1

Each person's labels were then shuffled and fitted again 20 times, and 300 studies took one such fit of
each person (``shuffles``). In per cent, where 95 is right:

.. csv-table::
   :file: group_shuffles.csv
   :header-rows: 1

Size
~~~~

200 subjects of 100 channels, with 5,000 permutations, on one core (``size``). The memory is the whole
process's.

.. csv-table::
   :file: group_size.csv
   :header-rows: 1

.. _figures-refine:

Refined curves
~~~~~~~~~~~~~~

``python benchmarks/refine.py`` fits each of the fifty people's odd and even trials, and predicts the other
half's block average (``people``). The squared error, less that average's own noise, is given over a block
average's, for HbO / HbR: 0 would be the truth. The method's constants were chosen on the first 25 people
and on planted responses.

.. csv-table::
   :file: refine_people.csv
   :header-rows: 1

Responses of 60 nM are planted in 6 of 12 pairs of the five real recordings, for 120 people (``planted``).
Their size varies by 35 %, and their peak over 2.5 s. The later rows have 20 new people each, who are unlike
a study of 20. From 1 to 18 s, RMSE is in nM for HbO / HbR, "kept" is the curves' slope on the truth, and
"covered" is how often the 95 % band holds the truth, in per cent for responding / silent channels.

.. csv-table::
   :file: refine_planted.csv
   :header-rows: 1

Refining every subject, with 13 pairs and two conditions, on one core (``size``):

.. csv-table::
   :file: refine_size.csv
   :header-rows: 1
