EEG sources
-----------

``python benchmarks/inverse.py`` prints these figures; an argument names one experiment. The head is
the three-shell sphere of Li, Liu and Shi with 256 electrodes and a 6 mm grid of free orientations.
Dipoles lie off the grid, 35 to 70 mm from the centre, in random directions. An Evoked has 20
samples, and its time course is constant, a bump or an oscillation. The noise is white, with a
standard deviation given as a share of the signal's RMS.

Accuracy of the default
~~~~~~~~~~~~~~~~~~~~~~~

``accuracy``: the distance from ``get_peak`` to each of 24 dipoles, in mm, with an ad hoc covariance
and an arbitrary ``nave``. The nearest grid point is 3.1 mm away on average.

===== =========== ======= ======== ==== ===========
Noise Mean ± s.e. Largest Constant Bump Oscillating
===== =========== ======= ======== ==== ===========
30 %  3.3 ± 0.2   4.7     3.4      3.3  3.2
50 %  3.3 ± 0.2   4.8     3.3      3.1  3.4
200 % 5.2 ± 0.4   9.4     4.9      5.1  5.5
===== =========== ======= ======== ==== ===========

Beside other methods
~~~~~~~~~~~~~~~~~~~~

``noise``: means over six other dipoles, whose nearest grid point is 1.9 mm away, at 5, 15, 30 and
50 % noise. The error is that of the point of most power. The spread is the RMS distance from the
dipole, weighted by power. The residual is relative to the data's RMS. The paper's filter is
``"static"`` for constant sources and ``"dynamic"`` otherwise. MNE's methods have their default
settings, and RAP-MUSIC is told the number of dipoles.

============== ================== ================== ===============
Method         Error (mm)         Spread (mm)        Residual (%)
============== ================== ================== ===============
Default        1.9, 1.9, 1.9, 2.3 2.3, 2.2, 2.4, 2.5 5, 15, 29, 45
Paper's filter 26, 65, 52, 61     56, 68, 74, 80     4, 14, 27, 43
Minimum norm   26, 27, 29, 29     44, 50, 61, 72     6, 14, 26, 41
sLORETA        7.3, 7.8, 7.3, 5.8 46, 49, 57, 67     6, 14, 26, 41
RAP-MUSIC      1.9, 1.9, 1.9, 2.3 1.9, 1.9, 1.9, 2.3 6, 15, 29, 45
============== ================== ================== ===============

Correlated and moving sources
~~~~~~~~~~~~~~~~~~~~~~~~~~~~~

Mean error in mm at 30 % noise. ``correlated``: four pairs of oscillating dipoles at least 40 mm
apart; each dipole is looked for among the points nearer to it than to the other.

=============== =============== ===============
Method          Correlation 0.7 Correlation 1
=============== =============== ===============
Default         2.9             4.1
Paper's filter  58              58
Minimum norm    32              31
sLORETA         22              23
RAP-MUSIC       2.9             50
=============== =============== ===============

``moving``: three draws of a dipole that travels 60 mm along an arc in 50 samples. The error is that
of each sample's peak, and RAP-MUSIC is allowed three dipoles.

======= ============== ============ ======= =========
Default Paper's filter Minimum norm sLORETA RAP-MUSIC
======= ============== ============ ======= =========
8.1     31             23           11      9.6
======= ============== ============ ======= =========

Alpha waves
~~~~~~~~~~~

``alpha``: subject 1 of PhysioNet's EEG Motor Movement/Imagery data, 64 channels filtered to 8 to
13 Hz, with a fitted sphere, a 10 mm grid, an ad hoc covariance and the default method.

====== ===================== ================ ==========================
Eyes   Total power ((nA·m)²) In the back half Centroid behind the centre
====== ===================== ================ ==========================
Open   20,000                62 %             10 mm
Closed 105,000               87 %             55 mm
====== ===================== ================ ==========================

Cost
~~~~

``cost``: the default on 256 channels with free orientations, on one core of a busy AMD EPYC. Memory
is the process's peak, which includes computing the forward model.

======= ======= ============== ======= ===========
Sources Samples Active dipoles CPU (s) Memory (GB)
======= ======= ============== ======= ===========
5,000   1,000   3              2.9     0.78
5,000   4,000   3              4.4     0.78
20,000  1,000   3              12.7    0.92
20,000  1,000   300            24.7    0.94
======= ======= ============== ======= ===========
