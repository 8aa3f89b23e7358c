Thresholds of a statistic map
-----------------------------

**Misclassified values** of 50,000, of which 10,000 have a mean uniform on [a, b]; noise estimated;
mean of 100 maps. The thesis's figures are in brackets. The best cut is the two-sided one chosen
with knowledge of the truth. ``python examples/studies/threshold_simulation.py``

====== =========== =========== ============== ============ ================== ========
[a, b] K = 15,000  K = 35,000  Varying window Mixture      Mixture, one-sided Best cut
====== =========== =========== ============== ============ ================== ========
0, 4   7819 (7477) 7512 (7148) 7486 (7120)    6691 (11016) 6217               6551
1, 5   5511 (5079) 5149 (4736) 5127 (4706)    4347 (8306)  3920               4209
2, 6   2889 (2561) 2688 (2385) 2681 (2381)    2289 (1901)  1969               2216
3, 7   1096 (930)  1052 (892)  1051 (891)     955 (766)    782                927
4, 8   341 (297)   335 (298)   335 (297)      320 (262)    257                310
====== =========== =========== ============== ============ ================== ========

The false-positive rate is 0.0012 to 0.0035 for the random thresholds, and 0.002 to 0.012 for the
two-sided mixture, which makes fewer errors in all. Several of the thesis's figures are below the
best two-sided cut, so its simulation must have differed from its text.

**Independent Gaussian noise**: maps of 500 in which anything is selected, at ``alpha=0.05``.
``python examples/studies/threshold_nulls.py``

====== ======= =============== ===================
Values Default ``noise_std=1`` ``two_sided=False``
====== ======= =============== ===================
1,000  23      20              28
50,000 12      11              20
====== ======= =============== ===================

**Real null z maps**, from the same command: maps of 100 in which anything is selected, as *sign
flips* / *differences of pairs*. Over all 600, the random threshold selects in 6% with the
correction for smoothness and in 17.5% without. The correction falls short on ``faces``, the
smallest and smoothest study.

=============== ================ ======= ==================================
Study           Random threshold Mixture Random threshold, ``dependence=1``
=============== ================ ======= ==================================
``hcp_emotion`` 4 / 7            3 / 6   12 / 19
``reappraisal`` 4 / 1            4 / 1   13 / 8
``faces``       10 / 10          10 / 10 28 / 25
=============== ================ ======= ==================================

**Reproducibility**: the threshold of the z map (182,635 voxels) of 100 random subgroups of 15 of
the 40 ``hcp_emotion`` subjects. As in the thesis, the global test is skipped, except in the last
row. Mean and variance are over the subgroups in which anything is selected. K = 63,171 is the same
share of the map as the thesis's window. ``python examples/studies/threshold_reproducibility.py``

=============================== ========= ==== ======== =======================
Method                          Subgroups Mean Variance Thesis, on its own data
=============================== ========= ==== ======== =======================
Mixture                         100       2.59 0.142    1.92, 0.76
K = 15,000                      96        4.68 0.087    2.96, 0.12
K = 63,171                      94        4.44 0.167
Varying window                  90        4.41 0.199    2.54, 0.08
Varying window, ``noise_std=1`` 100       3.63 0.035
Varying window, global test on  81        4.31 0.102
=============================== ========= ==== ======== =======================

The means are in the thesis's order, but with estimated noise the varying window is not the most
stable here. With the noise fixed at 1 it is, and it selects something in every subgroup.

**The fast search** gave exactly the exhaustive one's threshold on all of 203 maps: 160 simulated
and 40 real ones of 3,000 values under eight settings, and three simulated ones of 50,000.
``python examples/studies/threshold_search.py``

**Speed** of whole fits, on one core of an AMD EPYC. ``python examples/benchmarks/threshold_speed.py``

=========================================== ==================================================
50,000 values, exhaustive search            34 s
50,000 values, fast search                  0.030 s, 1,150 times as fast
The same, as the first fit of a process     0.16 s, 216 times as fast
Each tenfold step from 5,000 to 5,000,000   3.3, 5.7 and 8.4 times the time
400 pooled images over 40, random threshold 9.9 times the time, 10.0 times the memory
400 pooled images over 40, mixture          5.1 times the time, 10.0 times the memory
=========================================== ==================================================
