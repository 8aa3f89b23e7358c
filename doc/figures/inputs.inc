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
     - 0.22
     - 1.75
     - 8.0
     - 10
     - 95
     - 9.3
   * - ``BayesianRegionSelector``
     - 2.09
     - 13.35
     - 6.4
     - 55
     - 355
     - 6.4
   * - The same without displacements
     - 1.08
     - 4.08
     - 3.8
     - 21
     - 159
     - 7.7
   * - ``SpatialUncertaintyTemplate``
     - 1.71
     - 12.13
     - 7.1
     - 49
     - 299
     - 6.1
   * - ``MixedEffectsGroupModel``
     - 0.28
     - 2.11
     - 7.6
     - 11
     - 95
     - 8.9
   * - ``RandomThreshold``
     - 0.29
     - 4.46
     - 15.2
     - 46
     - 454
     - 9.9
   * - ``GammaGaussianThreshold``
     - 0.29
     - 3.47
     - 12.1
     - 56
     - 561
     - 10.0

The two thresholds pool all maps into one sorted sample, here of 3.5 million values, and their time
grows somewhat faster than its size.
