.. _figures-thesis:

The thesis's tables
-------------------

``python benchmarks/thesis.py`` prints the tables below in about a minute of CPU time. It
simulates 30 subjects, six of them with four motion steps in every pair, and scores the 12 s after
each onset. CA, rCA and ReMCoBA are given the output of ``correct_motion``, which KFA applies
itself. "Thesis" is the published mean. "Here" is the mean over subjects, followed by their spread
and a paired t test. "Printed values" is ``KFASettings.thesis(unit=1e-9)``, and "Default" is
``method="joint"``. The printed values' HbO rows change with rounding errors.
:doc:`/methods/published` says which claims hold, and lists the departures.

The simulation's noise, which the thesis does not give, was set so that CA's and rCA's E come near
table 6.c. Their agreement is therefore no evidence; that of KFA and ReMCoBA is. The large errors
in table 6.b are those of the subjects with motion, whose corrected level can end several µM off.

.. csv-table:: Table 6.b: error E of the slow physiology (%)
   :header: "", Method, Thesis, Here, SD, Min, Max, p against KFA

   HbO, KFA, 29.8, 32.4, 77.3, 0.9, 287.0,
   , Butterworth, 31.2, 32.2, 77.5, 0.5, 286.7, 0.045
   HbR, KFA, 77.1, 65.7, 199.0, 1.1, 835.5,
   , Butterworth, 79.8, 65.5, 199.2, 0.8, 835.6, 0.036

.. csv-table:: Table 6.c: error E (%)
   :header: "", Method, Thesis, Here, SD, Min, Max, p against KFA

   HbO, KFA, 21.5, 20.8, 12.5, 5.2, 53.6,
   , CA, 44.8, 52.1, 34.2, 12.1, 181.4, < 0.001
   , ReMCoBA, 22.8, 22.0, 12.1, 6.8, 53.3, 0.557
   , rCA, 20.8, 19.9, 11.4, 5.3, 63.9, 0.603
   , "KFA, printed values", , 24.0, 16.4, 5.5, 67.6, 0.007
   , Default, , 3.0, 1.7, 1.1, 7.9, < 0.001
   HbR, KFA, 35.9, 27.5, 13.0, 10.3, 71.2,
   , CA, 79.5, 86.5, 46.0, 27.8, 226.3, < 0.001
   , ReMCoBA, 55.8, 52.9, 29.8, 15.9, 131.3, < 0.001
   , rCA, 54.6, 50.2, 23.2, 17.4, 102.6, < 0.001
   , "KFA, printed values", , 33.9, 19.1, 9.0, 85.1, < 0.001
   , Default, , 5.3, 2.2, 2.6, 10.9, < 0.001

.. csv-table:: Table 6.d: amplitude error (%)
   :header: "", Method, Thesis, Here, SD, Min, Max, p against KFA

   HbO, KFA, 17.6, 19.5, 7.8, 7.7, 40.1,
   , CA, 28.7, 34.8, 14.7, 11.8, 59.5, < 0.001
   , ReMCoBA, 18.4, 21.4, 6.8, 7.4, 34.2, 0.101
   , rCA, 18.7, 19.7, 6.9, 9.5, 36.6, 0.830
   , "KFA, printed values", , 20.4, 8.4, 7.9, 44.7, 0.121
   , Default, , 10.5, 4.0, 5.4, 20.0, < 0.001
   HbR, KFA, 20.1, 23.2, 8.4, 11.7, 47.0,
   , CA, 33.4, 44.4, 19.7, 16.7, 91.5, < 0.001
   , ReMCoBA, 28.4, 32.9, 11.4, 15.6, 59.9, < 0.001
   , rCA, 29.5, 33.8, 10.8, 18.7, 57.0, < 0.001
   , "KFA, printed values", , 25.2, 9.2, 9.4, 50.9, 0.011
   , Default, , 12.9, 4.3, 5.6, 25.2, < 0.001

.. csv-table:: Table 6.e: latency error (%)
   :header: "", Method, Thesis, Here, SD, Min, Max, p against KFA

   HbO, KFA, 7.7, 11.6, 3.8, 4.1, 21.9,
   , CA, 9.3, 16.7, 9.7, 3.0, 48.7, 0.003
   , ReMCoBA, 7.9, 9.5, 3.8, 3.5, 20.2, 0.003
   , rCA, 6.5, 13.0, 6.2, 3.8, 30.3, 0.098
   , "KFA, printed values", , 12.7, 4.3, 4.4, 24.2, 0.040
   , Default, , 5.5, 1.8, 1.9, 9.3, < 0.001
   HbR, KFA, 9.1, 13.1, 7.5, 3.7, 31.2,
   , CA, 9.0, 25.4, 12.4, 11.4, 56.4, < 0.001
   , ReMCoBA, 8.4, 17.6, 9.5, 3.8, 38.4, 0.002
   , rCA, 7.9, 19.4, 8.9, 7.2, 37.5, < 0.001
   , "KFA, printed values", , 15.6, 11.2, 3.9, 45.4, 0.072
   , Default, , 7.5, 2.3, 3.1, 15.2, < 0.001

.. csv-table:: Table 6.f: RMSE in responding channels (nM)
   :header: "", Method, Thesis, Here, SD, Min, Max, p against KFA

   HbO, KFA, 52.4, 60.5, 14.4, 35.8, 102.5,
   , CA, 77.0, 96.6, 25.6, 57.1, 158.6, < 0.001
   , ReMCoBA, 54.4, 63.0, 15.2, 38.1, 91.0, 0.259
   , rCA, 51.0, 59.8, 12.3, 37.2, 104.5, 0.715
   , "KFA, printed values", , 63.8, 16.9, 37.4, 111.4, 0.013
   , Default, , 25.3, 5.2, 15.3, 36.4, < 0.001
   HbR, KFA, 19.4, 17.9, 3.7, 12.1, 26.9,
   , CA, 26.8, 32.2, 7.8, 19.8, 51.4, < 0.001
   , ReMCoBA, 22.0, 24.8, 6.6, 16.6, 40.1, < 0.001
   , rCA, 22.7, 24.6, 5.1, 15.9, 34.9, < 0.001
   , "KFA, printed values", , 19.5, 5.4, 12.0, 31.0, 0.001
   , Default, , 9.0, 1.5, 6.8, 13.1, < 0.001

.. csv-table:: Table 6.f, continued: RMSE in silent channels (nM)
   :header: "", Method, Thesis, Here, SD, Min, Max, p against KFA

   HbO, KFA, 50.6, 73.5, 16.5, 48.7, 115.9,
   , CA, 78.3, 120.5, 31.9, 68.7, 187.2, < 0.001
   , ReMCoBA, 53.4, 79.1, 13.2, 60.0, 112.8, 0.005
   , rCA, 50.8, 74.0, 12.3, 55.1, 97.3, 0.790
   , "KFA, printed values", , 75.5, 16.8, 48.7, 115.0, 0.114
   , Default, , 6.3, 3.4, 2.0, 17.1, < 0.001
   HbR, KFA, 15.0, 22.9, 4.7, 13.5, 37.2,
   , CA, 26.8, 41.6, 9.8, 25.6, 62.9, < 0.001
   , ReMCoBA, 21.9, 30.3, 6.6, 21.1, 56.3, < 0.001
   , rCA, 21.5, 31.0, 6.5, 20.0, 51.3, < 0.001
   , "KFA, printed values", , 24.2, 5.9, 15.7, 41.0, 0.019
   , Default, , 2.1, 1.5, 0.6, 6.8, < 0.001

.. csv-table:: Section 6.1.1: peaks (nM) by hand and hemisphere (L, R), and their interaction
   :header: "", Method, Right hand L, Right hand R, Left hand L, Left hand R, F, p

   HbO, Truth, 287, 0, 0, 336, ,
   , KFA, 303, 71, 77, 332, 4240, < 0.001
   , CA, 347, 127, 114, 343, 742, < 0.001
   , ReMCoBA, 303, 74, 73, 329, 2569, < 0.001
   , rCA, 309, 84, 90, 347, 3720, < 0.001
   , "KFA, printed values", 306, 74, 80, 332, 2673, < 0.001
   , Default, 295, 5, 5, 334, 5873, < 0.001
   HbR, Truth, -72, 0, 0, -84, ,
   , KFA, -75, -21, -23, -92, 1016, < 0.001
   , CA, -76, -40, -47, -108, 288, < 0.001
   , ReMCoBA, -71, -27, -31, -93, 653, < 0.001
   , rCA, -78, -36, -39, -99, 641, < 0.001
   , "KFA, printed values", -74, -23, -24, -92, 747, < 0.001
   , Default, -69, -2, -1, -86, 4775, < 0.001

.. csv-table:: E (%) in the subjects without motion
   :header: "", "KFA", "CA", "ReMCoBA", "rCA", "KFA, printed values", "Default"

   HbO, 17.3, 49.7, 20.7, 17.9, 19.4, 2.5
   HbR, 24.5, 84.0, 48.7, 47.3, 30.2, 5.0
