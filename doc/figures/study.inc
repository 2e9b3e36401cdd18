Whole studies
-------------

``python benchmarks/study.py`` writes 200 simulated subjects (24 channels at 7.8 Hz, three
conditions) and runs ``mne-kfa run`` on them, group report included, on two cores of an AMD EPYC.

Memory
~~~~~~

Peak resident memory with ``--n-jobs 2 --no-reports``, sampled ten times a second. The main process
holds only summaries of the fits; a worker holds one recording.

============== =========== ============ ========
Each recording All on disk Main process A worker
============== =========== ============ ========
6 min          53 MB       342 MB       310 MB
46 min         426 MB      342 MB       331 MB
============== =========== ============ ========

Two workers
~~~~~~~~~~~

``python benchmarks/study.py workers`` times ``--n-jobs 2`` against ``--n-jobs 1``. The ratio has not
been measured yet: it needs two idle cores. One 6 min recording takes about 2 s of CPU, of which its
report is all but 0.1 s.
