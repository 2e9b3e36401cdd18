.. _figures-balloon:

The Balloon model
-----------------

``python benchmarks/balloon.py`` gives all of these. Simulated data come from SciPy's ``solve_ivp``,
not from the package's simulator, with trials of 0, 2, 5, 10 or 20 s that lie 8 to 20 s apart.

Simulated BOLD
~~~~~~~~~~~~~~

The first two columns are the worst of 20 recordings of 600 s at 4 Hz, with white noise at 10 % of
the signal's SD and every parameter 20 to 25 % from its typical value. The last two are the share of
95 % intervals that hold the truth in 100 recordings of 300 s, with parameters within a factor of
1.5 of typical, repetition times of 0.25 to 2 s and noise of 5 to 50 %. All of those fits converged.

.. csv-table::
   :header: Quantity, EKF error, UKF error, EKF coverage, UKF coverage

   v, RMSE 0.003, RMSE 0.003, 97 %, 97 %
   ``epsilon``, 4.4 %, 4.4 %, 97 %, 97 %
   ``tau_s``, 3.4 %, 3.5 %, 95 %, 95 %
   ``tau_f``, 3.5 %, 3.6 %, 95 %, 95 %
   ``tau_0``, 6.4 %, 6.4 %, 96 %, 96 %
   ``E0``, 5.6 %, 5.6 %, 97 %, 97 %

The intervals at the end of a single joint pass cover 74 % (EKF) and 71 % (UKF).

Real BOLD
~~~~~~~~~

On nitime's event-related recording (one region, six conditions), each model is fitted to one half
and predicts the other from the stimulus alone. Cells are the share of variance explained.

.. csv-table::
   :header: Model, Second half, First half

   "Balloon, either filter", 0.240, 0.166
   "nilearn's defaults (Glover, AR(1), cosine drift)", 0.069, 0.050
   "nilearn's best of six (SPM, OLS, no drift)", 0.175, 0.138

The recording looks smoothed in time, and the fitted ``tau_s`` (6 to 7 s) and ``tau_f`` (14 to 16 s)
describe that as much as the physiology.

Real fNIRS
~~~~~~~~~~

Four finger-tapping runs are cleaned with ``regress_physiology``. Of each, up to eight pairs with an
HbO *t* above 3 in ``fit_hr`` are fitted, 24 in all. The markers have no duration, so 5 s is assumed
in the first row. Flow is compared between 2 to 10 s after the onset and the 3 s before it. The
fNIRS priors were chosen with these runs in view, so this is no independent test.

.. csv-table::
   :header: Stimulus, Flow rises, ``epsilon`` above 0, Its interval above 0, Its interval below 0

   5 s, 24, 24, 19, 0
   Impulse, 23, 20, 12, 3

With invented events on a recording that has none, the interval of ``epsilon`` excludes 0 in none of
100 fits.

Speed
~~~~~

On two shared cores of an AMD EPYC, a joint pass over 2,400 samples with 12 states takes 7 ms of CPU
time with the EKF and 66 ms with the UKF. The table gives how many times as long filterpy takes;
these ratios vary by a third between runs. Its final state is the same to 1e-13.

.. csv-table::
   :header: filterpy's transition, EKF, UKF

   The same equations in NumPy, 80, 91
   This package's compiled function, 20, 23

A whole fit takes about 1 s of CPU time (UKF: 1.5 s) for 600 s of one BOLD channel, and 1 to 2 s for
an fNIRS pair of a tapping run.
