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

``python benchmarks/study.py workers --subjects 16`` times ``--n-jobs 2`` against ``--n-jobs 1``.
While other programs used 1.0 to 1.2 of the two cores, two workers were 1.04 times as fast by the
clock, and 1.43 times by the CPU time of the main process and its busiest worker. Start-up and the
group's report are not shared out, and weigh heavily on so few subjects. The ratio for 200 subjects
on idle cores has not been measured.
