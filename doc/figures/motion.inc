.. _figures-motion:

Motion correction
-----------------

``python benchmarks/motion.py`` adds eight spikes, eight steps, or both (2 to 10 µM of HbO, half of
that in HbR) to five real recordings, three times each. The error is the RMS distance from the
recording as it was, between 0.01 and 0.5 Hz, in per cent of that recording's own RMS. Each cell is
the median over channels, with the 90th percentile in brackets.

These recordings hold real motion, and removing it counts as error. The quiet channels are the 40 %
whose changes over 1 s have an excess kurtosis under 1.

.. csv-table::
   :header: Channels, Added, Uncorrected, ``correct_motion``, MNE's TDDR

   Quiet, nothing, 0 (0), 0 (0), 33 (46)
   , spikes, 167 (389), 13 (37), 48 (64)
   , steps, 505 (1146), 30 (79), 46 (62)
   , both, 535 (1247), 39 (82), 53 (72)
   All, nothing, 0 (0), 11 (83), 50 (88)
   , spikes, 165 (363), 29 (83), 61 (91)
   , steps, 496 (1108), 42 (91), 59 (90)
   , both, 522 (1188), 48 (91), 66 (93)

``correct_motion`` has the lower median throughout. With steps, TDDR does better in the worst tenth
of the quiet channels. Of a planted 1 µM response, ``correct_motion`` keeps 100 % in the median
channel (10th percentile 97 %) and TDDR 71 % (65 %). It flags 1.8 % of the samples of the
recordings as they are, and takes about twice TDDR's CPU time.
