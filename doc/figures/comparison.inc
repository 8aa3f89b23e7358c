Beside the usual analyses
-------------------------

All methods get the same maps at 4 mm, AAL, two-sided tests, 499 sign flips and a family-wise error
rate of 0.05. Clusters form at p < 0.001 and are tested by size; they name either the region of
their peak or every region that they touch. Agreement is the mean Dice coefficient between the
regions of two disjoint halves, over ten splits, less those in which neither finds any. The nulls
are paired differences, 20 from each study. ``python examples/studies/comparison.py``

.. list-table::
   :header-rows: 1

   * -
     - Selector
     - Without displacements
     - Max-T on regional means
     - Clusters, by peak
     - Clusters, all touched
   * - Regions, ``hcp_emotion``
     - 13
     - 13
     - 35
     - 21
     - 68
   * - Regions, ``reappraisal``
     - 8
     - 9
     - 8
     - 5
     - 25
   * - Regions, ``faces``
     - 3
     - 3
     - 1
     - 4
     - 14
   * - Agreement, ``hcp_emotion``
     - 0.85
     - 0.85
     - 0.68
     - 0.44
     - 0.78
   * - Agreement, ``reappraisal``
     - 0.12
     - 0.03
     - 0.00
     - 0.11
     - 0.09
   * - Nulls with a finding, of 60
     - 3
     - 3
     - 3
     - 4
     - 4

All hold their error rate. On the strong study the selector repeats itself best, but finds the fewest
regions. It loses power on a coarse grid, where regions have few voxels: at 2 mm it finds twice as
many, so do not downsample for it. With halves of 15 subjects, no method repeats itself on
``reappraisal``.
