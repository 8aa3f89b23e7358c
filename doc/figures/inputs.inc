From 40 to 400 subjects
-----------------------

``python examples/benchmarks/subjects.py``, on one core of an AMD EPYC. Each fit has default
settings and reads compressed NIfTI files of 8,735 voxels (the MNI mask at 6 mm); the group
estimators get variances, and the selector 60 regions. Time is processor time. Memory is the peak
of what Python and NumPy allocate during the fit.

.. list-table::
   :header-rows: 1

   * - Fit
     - Seconds, 40
     - Seconds, 400
     - Ratio
     - MB, 40
     - MB, 400
     - Ratio
   * - Reading alone
     - 0.24
     - 1.91
     - 8.1
     - 10
     - 95
     - 9.3
   * - ``BayesianRegionSelector``
     - 3.25
     - 21.41
     - 6.6
     - 42
     - 341
     - 8.2
   * - The same without displacements
     - 1.22
     - 4.71
     - 3.9
     - 21
     - 159
     - 7.7
   * - ``SpatialUncertaintyTemplate``
     - 1.65
     - 14.86
     - 9.0
     - 36
     - 285
     - 8.0
   * - ``MixedEffectsGroupModel``
     - 0.29
     - 1.87
     - 6.5
     - 11
     - 95
     - 8.9
   * - ``RandomThreshold``
     - 0.29
     - 3.63
     - 12.4
     - 46
     - 454
     - 9.9
   * - ``GammaGaussianThreshold``
     - 0.27
     - 3.21
     - 11.7
     - 56
     - 561
     - 10.0

The two thresholds pool all maps into one sorted sample, here of 3.5 million values, and their time
grows somewhat faster than its size.
