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

``python benchmarks/study.py workers --subjects 60`` times ``--n-jobs 2`` against ``--n-jobs 1``,
with reports, on recordings of 6 min. Two workers took 131 s and one took 210 s, a ratio of 1.60,
while other programs used 0.3 to 0.5 of the two cores. By the CPU time of the main process and its
busiest worker, the ratio was 1.81. Start-up and the group's report are not shared out.
