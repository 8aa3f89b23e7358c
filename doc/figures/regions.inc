Selecting regions
-----------------

**The integral.** ``pytest tests/regions/test_evidence.py`` holds log Bayes factors to within 0.002
of a brute-force integral over dense covariances, for regions of 1 to 50 voxels, with and without
variances, missing values, designs and displacements.

**Real studies**, with AAL and default settings, on their own grids.
``python examples/studies/regions_real.py``

=============== ======== ============== ===== =============
Study           Selected Expected found c     Displacements
=============== ======== ============== ===== =============
``hcp_emotion`` 26       6 of 6         0.071 0 mm
``reappraisal`` 10       5 of 5         0.120 4.4 mm
``faces``       6        1 of 1         0.042 3.2 mm
``pain``        46       none listed    0.147 2.2 mm
=============== ======== ============== ===== =============

The expected regions are the amygdala, fusiform and inferior occipital gyri of both sides; the
supplementary motor area and medial superior frontal gyrus of both sides, with the right middle
frontal gyrus; and the right inferior occipital gyrus.

**Real nulls**, at 4 mm and without displacements, 40 of each kind.
``python examples/studies/regions_nulls.py one-sample``

=================================== ===================== ============================
Null                                Nulls that select any Mean selected at ``c=1``
=================================== ===================== ============================
``hcp_emotion``, flipped            2                     29
``hcp_emotion``, paired             1                     38
``reappraisal``, paired             1                     65
``faces``, flipped                  3                     57
``pain``, flipped, with variances   5                     33
All 200                             12
=================================== ===================== ============================

**Designs.** ``python examples/studies/regions_nulls.py groups``

- Two random groups of ``hcp_emotion`` (6 mm, ``max_c=1``) differ in 11 of 200 draws, and in 8 of 200
  with each subject's whole-brain mean as a nuisance covariate.
- A difference of 1.5 between-subject standard deviations, planted in the left insula (3 mm), is
  found in 7 of 10 draws; one draw also selects another region.
- In ``reappraisal``, success goes with one region, the right superior frontal gyrus, at
  ``p_fwe`` = 0.027. Its slope is 1.02, with an interval of -0.08 to 2.11: weak evidence.

**Choosing the penalty.** Ten phantoms of 60 regions, 6 of them active, with noise smoothed to
12 mm. ``python examples/studies/regions_penalty.py``

===================== ======== =====================
Choice                Median c Misclassified, of 600
===================== ======== =====================
``c=0``               0        60
``c=1``               1        175
``c="auto"``          0.20     4
Best prediction       0.28     4
Best reproducibility  0.25     10
===================== ======== =====================

**Comparing atlases.** Of 20 studies simulated on AAL, Harvard-Oxford or Schaefer at 6 mm, the true
atlas had the highest evidence and the highest held-out score in all 20, with independent noise and
again with smooth noise. The ranking on ``hcp_emotion`` follows; scores are relative to the best, and
the held-out score is per subject, with its standard error.
``python examples/studies/regions_atlases.py``

============== ======= ======== ============ ==============
Atlas          Regions Coverage Log evidence Held-out score
============== ======= ======== ============ ==============
Schaefer       100     57%      0            0
Harvard-Oxford 48      56%      -10,646      -793 ± 338
AAL            120     77%      -16,092      -1,674 ± 522
============== ======= ======== ============ ==============

**Speed** on a whole brain: 40 subjects with variances, 69,765 voxels, 120 regions, ``c="auto"``, no
displacements. The peer is nilearn's max-T test with 1000 permutations. The process peaked at
0.57 GB before the peer ran. ``python examples/benchmarks/regions_speed.py``

========= ======== ================ =====
Cores     Selector ``permuted_ols`` Ratio
========= ======== ================ =====
1         3.2 s    9.1 s            0.35
2         2.2 s    7.2 s            0.31
========= ======== ================ =====

With displacements and a ``memory``, a two-fold grid search over 20 values of ``c`` takes 1.13 times
as long as over one (16.1 s against 14.3 s). ``python examples/benchmarks/regions_grid.py``
