.. _figures-quality:

Leaving poor pairs out
----------------------

``python benchmarks/quality.py`` plants 0.3 µM responses in half the long pairs of five real
recordings, 20 times each. :func:`~mne_kfa.assess_quality` calls 69 of their 320 pairs poor. Each
draw is fitted with none of those marked bad, and with all. Cells are HbO / HbR, over long pairs,
with tests at p < 0.05.

.. csv-table::
   :header: Pairs, Marked bad, RMSE (nM), Detected (%), False positives (%)

   Good, none, 8.1 / 3.3, 100 / 100, 5.3 / 5.7
   , all poor, 8.2 / 3.3, 100 / 100, 6.1 / 5.1
   Poor, none, 12.8 / 5.8, 94 / 87, 3.4 / 3.4
   , all poor, 13.0 / 6.1, 94 / 86, 3.6 / 3.4

Marking only the poor long pairs gives the same. The whole assessment takes a third of the CPU time
of MNE-NIRS's two windowed measures.
