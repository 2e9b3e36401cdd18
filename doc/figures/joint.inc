.. _figures-joint:

The default model
-----------------

The real noise is that of five recordings: four runs of finger tapping by two people, whose taps stay
in as noise, and one recording from another device. The model's constants were chosen on these same
recordings, with other planted responses. :ref:`figures-thesis` gives the error in simulation.

Beside the GLM
~~~~~~~~~~~~~~

``python benchmarks/accuracy.py`` plants 150 nM responses in half of 36 pairs, eight times in each
recording for the canonical shape and twice for the others. The GLM is MNE-NIRS's, with
autoregressive noise, every short channel, and Gaussian bases for the waveform. RMSE is the median
over responding channels. Each cell is HbO / HbR.

.. csv-table::
   :header: Response, Method, RMSE (nM), Area under the ROC curve, Silent with p < 0.05 (%)

   Canonical, ``fit_hr``, 13.5 / 5.9, 0.98 / 0.95, 5.3 / 4.3
   , GLM, 38.6 / 18.5, 0.96 / 0.92, 13.6 / 9.4
   , rCA, 47.7 / 20.1, 0.86 / 0.81, 4.4 / 2.5
   Peak at 11 s, ``fit_hr``, 17.2 / 6.1, 0.98 / 0.93, 4.4 / 5.6
   , GLM, 37.1 / 16.9, 0.81 / 0.75, 13.9 / 9.4
   , rCA, 50.6 / 21.7, 0.56 / 0.54, 3.9 / 3.9
   Two peaks, ``fit_hr``, 15.9 / 5.2, 0.97 / 0.80, 5.6 / 8.3
   , GLM, 38.4 / 17.4, 0.56 / 0.55, 13.9 / 9.4
   , rCA, 51.0 / 21.2, 0.71 / 0.65, 3.9 / 3.9
   Inverted, ``fit_hr``, 11.7 / 5.7, 0.98 / 0.95, 4.4 / 5.0
   , GLM, 36.2 / 17.3, 0.97 / 0.90, 13.9 / 9.4
   , rCA, 50.4 / 20.4, 0.85 / 0.83, 3.9 / 3.9

Gaps, motion, filters and missing short channels
~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~

``python benchmarks/robustness.py`` plants such responses eight times in each recording, changes the
input, and scores ``fit_hr`` on HbO. "Kept" is the curves' size along the truth, and coverage is that
of the 95 % bands in responding channels. The last rows are ``short="common"``.

.. csv-table::
   :header: Input, RMSE (nM), Kept (%), Coverage (%), Silent with p < 0.05 (%)

   "As recorded", 11.2, 92, 96, 4.4
   "12 s of NaN", 11.5, 91, 96, 4.7
   "Half the short channels flat", 12.3, 91, 96, 4.8
   "30 s of garbage, marked bad", marked bad, 11.8, 91, 96, 4.9
   "Eight unmarked spikes with steps", 11.3, 92, 97, 3.3
   "Two runs 20 µM apart", 11.5, 92, 96, 5.0
   "Cleaned first", 11.5, 91, 96, 6.0
   "Cleaned, short channels dropped", short channels dropped, 11.7, 91, 96, 6.4
   "No short channels", 23.4, 85, 92, 3.2
   "Low-passed at 0.2 Hz", 12.3, 91, 97, 2.7
   "High-passed at 0.01 Hz", 11.0, 93, 96, 4.1
   "High-passed at 0.05 Hz", 12.2, 99, 97, 4.4
   "Resampled to 0.6 Hz", 13.5, 93, 92, 2.2
   "Cut into epochs", 11.5, 93, 96, 3.8
   "Common signal, 10 % of pairs respond", 17.2, 73, 87, 12.7
   "Common signal, 50 % of pairs respond", 41.1, 44, 68, 69.3
   "Common signal, 90 % of pairs respond", 66.5, 10, 57, 80.8

Bands and the tracker in simulation
~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~

``python benchmarks/simulated.py`` uses 20 subjects from ``simulate_recording``. The 95 % bands hold
the true curve 93.4 % of the time. The table gives ``estimate_physiology``'s median errors in per
cent. The unscented filter does not help here, and takes 2.6 times as long.

.. csv-table::
   :header: Rhythm, "E, extended", "E, unscented", "Frequency, extended", "Frequency, unscented"

   Mayer, 5.5, 5.5, 6.2, 6.5
   Respiratory, 17.0, 18.6, 2.0, 2.4
   Cardiac, 11.1, 11.4, 0.5, 0.6

Speed
~~~~~

``python benchmarks/speed.py`` times each call beside the GLM in one run, on a tapping recording of 72
long channels and 386 s. The GLM took 1.2 s. The ratios are medians of 15 rounds on two shared
cores, and move by about a tenth from run to run. ``fit_hr`` leaves the single trials until they are
asked for; ``estimate_hr`` includes them.

.. csv-table::
   :header: Call, Times the GLM's speed

   ``fit_hr`` and its table, 42
   ``regress_physiology``, 32
   ``estimate_hr``, 32
   "``estimate_hr``, rCA", 54
   "``estimate_hr``, ReMCoBA", 9.6
   "``estimate_hr``, KFA", 3.8

``import mne_kfa`` adds 0.001 s to ``import mne``. The first fit takes 15 s while it compiles, and
0.5 s in a later process.

``python benchmarks/scaling.py`` fits simulated data at 10 Hz, single trials included. Memory is the
peak that NumPy allocates beyond the data.

.. csv-table::
   :header: Recording, Time, Memory

   "10 min, 100 channels", 0.06 s, 0.011 GB
   Ten times the length, 5.8 times, 9.0 times
   Ten times the channels, 8.3 times, 9.8 times
   "60 min, 1,000 channels", 3.0 s, 0.58 GB
