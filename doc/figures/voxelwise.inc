Voxelwise mixed effects
-----------------------

**Outside references.** ``pytest tests/voxelwise`` holds the estimates to metafor's 24 ML and REML
fits (1e-4, or a higher likelihood), *t* and family-wise p to SnPM's in all 1,000 voxels, and z
without variances to nilearn's (1e-6). In the 192,885 voxels that all 21 pain studies cover, the
restricted log likelihood is never more than 1e-13 below PyMARE's, and is higher in 29, by up to
0.13. ``python examples/studies/voxelwise_pymare.py``

**Null studies rejected**, of 200, at ``alpha=0.05``, two-sided, with 99 permutations; an exact test
rejects 10 on average. Real maps are at 8 mm. In the simulations, subjects' first-level variances
span a factor of 1,000. ``python examples/studies/voxelwise_nulls.py``

====================================== ===== ==== ==== ==== ========== === ===
Null                                   Max-T Size Mass TFCE Bonferroni FDR RFT
====================================== ===== ==== ==== ==== ========== === ===
HCP, 20 differences of random pairs    10    7    11   9    5          5   5
HCP, two random groups and a covariate 8     3    7    9    2          2   2
Pain, signs flipped, with variances    11    8    10   13   25         29  25
Simulated, 20 subjects, *t*            9     8    6    9    129        145 129
The same, likelihood ratio             4     4    6    5    0          1   0
Simulated, two groups and a covariate  7     2    3    4    31         35  31
====================================== ===== ==== ==== ==== ========== === ===

With very unequal variances, parametric corrections of the *t* statistic fail. Each false FDR
finding with variances came with the warning that a few subjects carry the weight.

**Share of active voxels found** by max-T at ``alpha=0.05``; 30 subjects, mean of 30 studies. Each
model selected an inactive voxel in at most 3 of the 30.
``python examples/studies/voxelwise_power.py``

================================= ============= ========= ======================
Span of subjects' variances       Least squares REML, *t* REML, likelihood ratio
================================= ============= ========= ======================
1 (they vary between voxels only) 0.50          0.67      0.63
10                                0.41          0.69      0.67
100                               0.23          0.60      0.70
1,000                             0.09          0.35      0.69
================================= ============= ========= ======================

**Speed** on one core of an AMD EPYC; 40 subjects, 69,765 voxels. Times are per permutation, and
ours include the whole fit. The peer is PyMARE in the first row, and nilearn's ``permuted_ols``,
which has no mixed effects, in the others. ``python examples/benchmarks/voxelwise_speed.py``

=============================== ========= ======== =============
Analysis                        roiselect Peer     Times as fast
=============================== ========= ======== =============
REML fit, no permutations       0.39 s    5.7 s    15
Max-T                           0.68 ms   7.6 ms   11
Mixed-effects max-T             4.0 ms    7.6 ms   1.9
Cluster mass                    0.45 ms   27 ms    60
TFCE                            13 ms     1,070 ms 80
Max-T, two groups               0.53 ms   3.8 ms   7.2
Mixed-effects max-T, two groups 11 ms     3.8 ms   0.3
=============================== ========= ======== =============

**Growth**, with variances, on 20,000 voxels. From 40 to 400 subjects, time grows 5.7 times with FDR
and 5.6 times with max-T, and peak memory 9.3 and 9.2 times. Peak memory is 44 MB with 200
permutations and with 4,000. ``python examples/benchmarks/voxelwise_scaling.py``
