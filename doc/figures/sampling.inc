Samplers
--------

Times are CPU seconds on one core. The same seed can give other draws on another processor.

**Chib's log Bayes factors against the quadrature's.** The last three studies have 30 regions of 1
to 300 voxels, 20 subjects and a tenth of their values missing. None of the 202 estimates is beyond
three of its errors. ``python examples/studies/sampling_chib.py``

=========================== ========= ================== ====================== =======
Study                       Estimates Largest difference Difference/error (rms) Seconds
=========================== ========= ================== ====================== =======
Disc                        20        0.001              0.86                   1
Sphere                      2         0.001              0.43                   16
No first-level variances    60        0.004              0.99                   3
Large first-level variances 60        0.009              1.03                   3
Covariate, with nuisance    60        0.007              1.10                   4
=========================== ========= ================== ====================== =======

**Log Bayes factors of the disc study**, ``c=1``. The integrated ones are the mean and standard
deviation over ten seeds, each of which selects the disc alone and takes 16 s. The thesis's
estimates had errors of 13 to 22. ``python examples/studies/sampling_disc.py``

========== ================ ==================== ============ ===================
Region     No displacements Most probable fields Integrated   Mean reported error
========== ================ ==================== ============ ===================
Background 2.11             -4.62                -5.90 ± 0.04 0.04
Disc       38.58            45.72                46.99 ± 0.38 0.40
========== ================ ==================== ============ ===================

**Effective samples of the displacements near the two spheres.** Per second, the Hamiltonian
proposal gives 64 times as many as the random walk. Each has three chains of 100 draws, after a
warm-up that is not timed; the sizes are ArviZ's, and medians over the displacements. Rating each
chain on its own, which flatters one that has not crossed the posterior, the ratio is 23. The walk's
size is near the least that the estimator gives, so both ratios depend on the length of the run.
``python examples/benchmarks/sampling_speed.py``

=========== ======= ============== ==============
Proposal    Seconds Effective size Chain by chain
=========== ======= ============== ==============
Hamiltonian 56      57.6           94.6
Random walk 329     5.2            23.6
=========== ======= ============== ==============

**The default sampler on the thesis's two spheres** takes 108 s. The R-hat of :math:`\sigma_S` is
1.009 and its effective size 150. Its interval is 5.78 to 6.44 mm, for a true 6;
``method="map"`` gives 5.44. The template's squared error is 0.025, against 0.032 with that method.
``python examples/studies/sampling_spheres.py``

**The 95% interval of** :math:`\sigma_S` holds the true 6 mm in 20 of 20 two-sphere data sets whose
fields are drawn from the sampler's own prior. None of them served to choose its constants. R-hat is
below 1.05 in 18, and at most 1.065. ``python examples/studies/sampling_spheres.py coverage``

=================================================== =================== ================
Over the 20 data sets                               ``method="mcmc"``   ``method="map"``
=================================================== =================== ================
:math:`\sigma_S`, mean and standard deviation       5.98 ± 0.150        5.78 ± 0.185
Its reported standard deviation                     0.150
The template's squared error                        0.024               0.032
The spheres' voxels within 1.96 ``template_std_``   91.5% (80% to 97%)
=================================================== =================== ================

**The same interval on the disc** is close to its level, and a little short with 12 subjects. In
the last two rows the true fields have another width than the 12 mm that the sampler assumes: the
interval then misses, and R-hat does not show it. "Voxels" is the share of the disc within 1.96
``template_std_`` of the truth. ``python examples/studies/sampling_coverage.py``

======== ===================== =================== ======== =========== =========== ======
Subjects True :math:`\sigma_S` True :math:`\omega` Covered  Estimates   Reported sd Voxels
======== ===================== =================== ======== =========== =========== ======
30       3                     12                  47 of 50 2.99 ± 0.18 0.17        96%
30       6                     12                  49 of 50 6.07 ± 0.34 0.36        92%
12       3                     12                  44 of 50 2.89 ± 0.25 0.26        94%
30       3                     8                   0 of 20  3.91 ± 0.21 0.23        97%
30       3                     18                  5 of 20  2.57 ± 0.15 0.14        96%
======== ===================== =================== ======== =========== =========== ======
