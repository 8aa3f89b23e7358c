Samplers
--------

Times are CPU seconds on one core.

**Chib's log Bayes factors against the quadrature's.** The last three studies have 30 regions of 1
to 300 voxels, 20 subjects and a tenth of their values missing. None of the 202 estimates is beyond
three of its errors. ``python examples/studies/sampling_chib.py``

=========================== ========= ================== ====================== =======
Study                       Estimates Largest difference Difference/error (rms) Seconds
=========================== ========= ================== ====================== =======
Disc                        20        0.002              1.12                   2
Sphere                      2         0.002              1.02                   19
No first-level variances    60        0.004              0.99                   3
Large first-level variances 60        0.009              1.03                   4
Covariate, with nuisance    60        0.007              1.10                   5
=========================== ========= ================== ====================== =======

**Log Bayes factors of the disc study**, ``c=1``. The integrated ones are the mean and standard
deviation over ten seeds, each of which selects the disc alone and takes 22 s. The thesis's
estimates had errors of 13 to 22. ``python examples/studies/sampling_disc.py``

========== ================ ==================== ============ ===================
Region     No displacements Most probable fields Integrated   Mean reported error
========== ================ ==================== ============ ===================
Background 2.11             -4.62                -5.90 ± 0.04 0.04
Disc       38.58            45.72                46.99 ± 0.38 0.40
========== ================ ==================== ============ ===================

**Effective samples of the displacements near the two spheres.** Per second, the Hamiltonian
proposal gives 63 times as many as the random walk when both are held against the same variance.
The usual estimate gives only 5 times as many, because it rates a chain by the part of the
posterior that it has seen: it finds about 6 samples in the walk whether that runs for 70 sweeps or
150. ``python examples/benchmarks/sampling_speed.py``

=========== ===== ======= =========================== ==============
Proposal    Draws Seconds Effective size, by variance Usual estimate
=========== ===== ======= =========================== ==============
Hamiltonian 200   72      17.9                        22.1
Random walk 70    100     0.4                         5.8
=========== ===== ======= =========================== ==============

**The default sampler on the thesis's two spheres** takes 243 s. The R-hat of :math:`\sigma_S` is
1.054, just enough for a warning, and its effective size 53; its interval is 5.96 to 6.46 mm, for a
true 6. The template's squared error is 0.023, against 0.032 with ``method="map"``.
``python examples/studies/sampling_spheres.py``

**The 95% interval of** :math:`\sigma_S` **runs high.** With fields drawn from the sampler's own
prior, it holds the true 6 mm in one of the first four two-sphere data sets (two chains of 60
draws). "Covered" is the share of the spheres' voxels whose true value is within 1.96
``template_std_``. ``python examples/studies/sampling_spheres.py coverage``

======== ============ ===== ========================= ================ =======
Data set Interval     R-hat Template's squared error  That of ``map``  Covered
======== ============ ===== ========================= ================ =======
0        6.48 to 6.93 1.06  0.028                     0.036            78%
1        5.88 to 6.27 1.01  0.021                     0.029            84%
2        6.02 to 6.44 1.00  0.019                     0.028            85%
3        6.47 to 6.92 1.02  0.026                     0.033            82%
======== ============ ===== ========================= ================ =======
