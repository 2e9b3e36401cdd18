Whole studies
-------------

The command's time
~~~~~~~~~~~~~~~~~~

``python benchmarks/command.py`` times ``mne-kfa run``, from its start to its report, on a real
recording of 51 pairs and 6.5 min. The peer is a script that converts the same file, runs
MNE-NIRS's autoregressive GLM with every short channel, and writes one table. A further recording is
an eighth of what nine take beyond one, so it includes a share of the group's results. Each figure is
the median of three rounds, on one thread and after the first run has compiled. Most of the command's
time is the import of MNE, SciPy and numba.

.. csv-table::
   :file: study_speed.csv
   :header-rows: 1

Memory
~~~~~~

``python benchmarks/study.py memory`` writes simulated subjects (24 channels at 7.8 Hz, three
conditions), and runs the command on them with ``--n-jobs 2 --no-reports``. Peak resident memory is
sampled ten times a second. The main process holds only summaries of the fits; a worker holds one
recording.

.. csv-table::
   :file: study_memory.csv
   :header-rows: 1

Two workers
~~~~~~~~~~~

``python benchmarks/study.py workers`` times ``--n-jobs 2`` against ``--n-jobs 1`` on such a study,
with reports, on two cores. CPU time is that of the main process and its busiest worker. Start-up and
the group's report are not shared out.

.. csv-table::
   :file: study_workers.csv
   :header-rows: 1
