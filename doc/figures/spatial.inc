Spatial uncertainty
-------------------

**The thesis's simulations**, on voxels of 3 mm with default settings.
``python examples/studies/spatial_simulation.py template``

================================== ====================== ====================== ======
Study                              Estimate               Without displacements  Thesis
================================== ====================== ====================== ======
Two spheres: mean squared error    0.033 (0.030 to 0.039) 0.133 (0.125 to 0.146) 0.11
Two spheres: σ_S, truly 6 mm       5.8 (5.5 to 6.1)                              3.6
1-D: mean squared error            6.4                    19.0
1-D: three separate bumps in place 48 of 50               0 of 50
1-D: σ_S, truly 9 mm               6.3                                           4.8
================================== ====================== ====================== ======

The two-sphere figures are the mean and range of 10 data sets. The 1-D fields have ω = 19.5 mm and
are fitted with the default of 12 mm.

**Misclassified regions** of 240 in the sphere study (ω of 9, 12 and 15 mm, noise of 1 to 4, 10 data
sets each), with ``c="auto"``. The thesis had 2 with displacements and 45 without, with ``c`` tuned
on the same data. ``python examples/studies/spatial_simulation.py regions``

==== ================== =============================================
σ_S  With displacements Without
==== ================== =============================================
3 mm 0                  0
6 mm 0                  108 (67 backgrounds taken, 41 spheres missed)
==== ================== =============================================

**The choice of σ_S**, in mm, on five data sets each. The phantom has 20 subjects and voxels of
4 mm; its smooth noise hides small displacements or makes them look larger.
``python examples/studies/spatial_simulation.py auto``

============================ ===== =============================
Study                        Truth Estimates
============================ ===== =============================
Sphere                       0     all 0
Sphere                       1.5   1.2 to 1.4
Sphere                       3     2.6 to 3.0
Sphere                       6     5.1 to 6.2
Phantom, noise of 6 or 12 mm 0     all 0
Phantom, noise of 6 mm       3     3.4 twice, 0 three times
Phantom, noise of 12 mm      3     4.1 to 4.5 four times, 0 once
============================ ===== =============================

From the same command: ``smoothness="auto"`` finds the true ω of 7, 12 and 21 mm in 9 of 9
two-sphere studies. On a phantom with smooth noise, ``score`` for a ``displacement_std`` of 0, 6 and
18 mm is −1.807, −1.818 and −1.832 when the truth is 0, and −1.848, −1.838 and −1.844 when it is 6.

**Harm on real maps**, at 4 mm. *Agreement* is the correlation between the templates of two disjoint
halves of a study, without displacements; *change* is what displacements add to it. *Null* is the
largest ratio of a null template's standard deviation with and without them. Ranges are over five
splits of ``hcp_emotion`` and two of the others. Groups of 8 heavily smoothed maps (``faces``) lose
a little. ``python examples/studies/spatial_real.py harm``

=============== ============ ================ ===== ===========
Study           Agreement    Change           Null  Largest σ_S
=============== ============ ================ ===== ===========
``hcp_emotion`` 0.90 to 0.92 −0.002 to +0.005 1.000 2.3 mm
``reappraisal`` 0.43 to 0.45 +0.003 to +0.021 1.004 4.6 mm
``faces``       0.72 to 0.82 −0.016 to 0      1.004 5.0 mm
=============== ============ ================ ===== ===========

**Known warps of real maps**: fields with σ_S = 6 mm and ω = 16 mm are added to 20 ``hcp_emotion``
subjects, and their template is correlated with the mean of the other 20. Means of five splits for
each way of reading the warped maps. ``python examples/studies/spatial_real.py warps``

================================ ================ ================
Fields                           Trilinear        Nearest voxel
================================ ================ ================
None                             0.733            0.705
Estimated                        0.782            0.765
True                             0.819            0.811
Estimated, of the wrong subjects 0.687            0.637
Maps that were never warped      0.852            0.840
Share won back, of none to true  57% (46% to 69%) 57% (50% to 69%)
Estimated σ_S                    6.7 mm           7.4 mm
================================ ================ ================

**Errors of the selector with displacements**, on real nulls of 20 maps made from ``hcp_emotion``,
with AAL. Of 100 nulls, 4 select a region: 2 of 50 from the maps as they are, of which 4 were
displaced, and 2 of 50 from warped maps, all displaced.
``python examples/studies/spatial_real.py nulls``

With a strong, misregistered activation planted in one region, 4 of 100 select any of the 99 regions
that are 20 mm or more from it, and all find the planted one.
``python examples/studies/spatial_real.py planted``

**Speed** on a whole brain: 40 subjects with variances, 69,765 voxels, 120 regions. The peer is
nilearn's ``permuted_ols`` with clusters and 1000 permutations. The process peaked at 0.99 GB before
the peer ran. Times on this machine vary by a third between runs.
``python examples/benchmarks/spatial_speed.py``

============================== ======== =========
Fit                            One core Two cores
============================== ======== =========
``SpatialUncertaintyTemplate`` 5.6 s    2.7 s
Selector with displacements    8.7 s    6.2 s
``permuted_ols``               33.3 s   18.5 s
Selector / ``permuted_ols``    0.26     0.33
============================== ======== =========
