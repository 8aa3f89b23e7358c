"""The estimator that selects atlas regions."""

from functools import cache
from typing import Any, Self

import numpy as np
from scipy.special import logit
from sklearn.utils import check_random_state

from roiselect._base import fitted_state, records_warnings
from roiselect._caching import cache_key, remember
from roiselect._parameters import warn
from roiselect._resampling import check_alpha_is_reachable, draw_rearrangements, rank_subjects
from roiselect.regions._analysis import Analysis
from roiselect.regions._fitting import FittableRegionModel, Problem
from roiselect.regions._penalty import calibrate, find_blockers, insert_observed
from roiselect.regions._sampling import check_problem
from roiselect.regions._settings import check_model_settings, check_penalty_settings

# Null draws cannot see signal that spills over a region's border; a small c guards against it.
_LARGEST_C_WITH_BORDERS = 0.2
_EXTREME_RATIO_PER_VOXEL = 1.5  # a regional mean over four times the spread around it


class BayesianRegionSelector(FittableRegionModel):
    """Find the atlas regions that a task engages, allowing for misregistration.

    Each region gets a Bayes factor for "its mean effect is not 0". A penalty ``c`` discounts the
    part of it that measures fit, which smooth noise inflates. See :doc:`/methods/regions`.

    Parameters
    ----------
    atlas : image, path, Bunch, labels masker or array-like of int, optional
        The regions; 0 is no region. A 4-D image gives each voxel its most probable label. None
        makes each column of an array `X` its own region, with ids from 1.
    labels : list, dict, DataFrame or path, optional
        The regions' names.
    mask : image, path or masker, optional
        The voxels to analyse; by default, those observed in enough subjects. It also gives an
        array `X` its geometry.
    c : "auto" or float from 0 to 1, default="auto"
        The weight of the log likelihood ratio; 1 is the plain Bayes factor. "auto" is the largest
        value, up to `max_c`, that holds the family-wise error at `alpha` under sign flips or
        permutations of the subjects. A number gives no control of errors.
    alpha : float, default=0.05
        The family-wise error rate of ``c="auto"``; intervals have the level ``1 - alpha``.
    n_perm : int, default=1000
        Sign flips or permutations for ``c="auto"``; all of them, if there are no more.
    max_c : "auto" or float from 0 to 1, default="auto"
        The most that ``c="auto"`` may be. "auto" is 0.2, or no limit with ``atlas=None``, where
        regions have no borders for signal to spill over.
    spatial_uncertainty : "auto", bool or SpatialUncertaintyTemplate, default="auto"
        Whether, or with which settings, to estimate each subject's displacement field. "auto"
        does so for volumes of known geometry.
    prior_probability : float or mapping, default=0.5
        The prior probability that a region is involved; or these by id or name, with 0.5 for
        the regions left out.
    variance_prior : "scaled" or (shape, scale), default="scaled"
        The inverse-gamma prior of the variances within regions (ν²) and between subjects (σ²).
        "scaled" follows the data's units; the thesis has ``(3, 20)``.
    evidence : {"quadrature", "chib", "integrated"}, default="quadrature"
        How Bayes factors are computed. "chib" estimates the same ones by Gibbs sampling;
        "integrated" integrates the displacements out, in small one-sample studies. Both need a
        numeric `c` and add ``log_bayes_factor_error`` to ``regions_``. See
        :doc:`/methods/sampling`.
    contrast : str or array-like, optional
        None tests the group mean; "y" tests the effect of `y` (two groups, or a covariate);
        anything else is a column name, expression or vector of `design_matrix`.
    first_level_contrast : str or array-like, optional
        The contrast to compute when `X` holds fitted ``FirstLevelModel`` objects.
    variance_kind : {"variance", "standard_error", "t"}, default="variance"
        What the variance maps hold.
    memory : str, Path or joblib.Memory, optional
        Where to keep all that does not depend on `c`, so that a grid search computes it once.
    random_state : int, RandomState or None, default=0
        Seeds the sign flips, permutations or samplers.
    n_jobs : int, optional
        Regions, or subjects, worked on at once.
    verbose : int, default=0
        Above 0, show progress bars.

    Attributes
    ----------
    regions_ : DataFrame
        A row for each region, indexed by id: ``name``, ``n_voxels``, ``effect`` with its interval
        ``effect_low`` to ``effect_high``, ``log_likelihood_ratio``, ``log_bayes_factor``
        (unpenalised), ``probability`` (penalised), ``p_fwe`` (NaN unless ``c="auto"``) and
        ``selected`` (probability above 0.5). A region without data has NaN and is not selected.
    c_ : float
        The penalty used.
    log_evidence_ : float
        The log evidence of the atlas, summed over all sets of involved regions; unpenalised.
        NaN where the displacements were integrated out.
    probability_, effect_, template_, atlas_ : ndarray of shape (n_voxels,)
        Each voxel's regional probability, model-averaged regional mean, model-averaged group
        effect (μ) and region id; 0 outside all regions.
    probability_img_, effect_img_, template_img_, atlas_img_ : image
        The same, where the geometry is known.
    subject_means_ : DataFrame of shape (n_subjects, n_regions)
        Each subject's mean in each region, after its displacement.
    spatial_model_ : SpatialUncertaintyTemplate or None
        The fitted displacements.
    prior_probability_ : Series
        The prior probability of each region.
    variance_prior_ : tuple of float
        The shape and scale used.
    masker_ : masker or None
        Gives the order of the voxels.
    subjects_, warnings_ : list of str
        The subjects' names, and the warnings of the fit.

    See Also
    --------
    BayesianRegionSelectorCV : Chooses `c` by cross-validation.

    Examples
    --------
    >>> from roiselect import BayesianRegionSelector
    >>> from roiselect.simulation import make_sphere
    >>> study = make_sphere(random_state=0)
    >>> selector = BayesianRegionSelector(study.atlas, labels=study.labels, mask=study.mask)
    >>> selector.fit(study.effects, variances=study.variances).get_feature_names_out()
    array(['sphere'], dtype=object)
    """

    def __init__(
        self,
        atlas: Any = None,
        *,
        labels: Any = None,
        mask: Any = None,
        c: Any = "auto",
        alpha: float = 0.05,
        n_perm: int = 1000,
        max_c: Any = "auto",
        spatial_uncertainty: Any = "auto",
        prior_probability: Any = 0.5,
        variance_prior: Any = "scaled",
        evidence: str = "quadrature",
        contrast: Any = None,
        first_level_contrast: Any = None,
        variance_kind: str = "variance",
        memory: Any = None,
        random_state: Any = 0,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.atlas = atlas
        self.labels = labels
        self.mask = mask
        self.c = c
        self.alpha = alpha
        self.n_perm = n_perm
        self.max_c = max_c
        self.spatial_uncertainty = spatial_uncertainty
        self.prior_probability = prior_probability
        self.variance_prior = variance_prior
        self.evidence = evidence
        self.contrast = contrast
        self.first_level_contrast = first_level_contrast
        self.variance_kind = variance_kind
        self.memory = memory
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    @records_warnings
    def fit(
        self, X: Any, y: Any = None, *, variances: Any = None, design_matrix: Any = None
    ) -> Self:
        """Weigh the evidence for each region, and select.

        Parameters
        ----------
        X : images, paths, pairs, DataFrame or array of shape (n_subjects, n_voxels)
            One effect map per subject; see :doc:`/inputs`.
        y : array-like of shape (n_subjects,), optional
            Two groups or a covariate, for ``contrast="y"``.
        variances : like `X`, optional
            First-level variance maps, unless `X` holds them. Without any, that variance is 0.
        design_matrix : DataFrame, array or path, optional
            A row for each subject, for a `contrast` that refers to it.

        Returns
        -------
        self
        """
        check_model_settings(self)
        check_penalty_settings(self)

        # Both are lazy: with a memory, a later value of c needs neither.
        @cache
        def problem() -> Problem:
            return self._read_problem(X, y, variances, design_matrix)

        @cache
        def analysis() -> Analysis:
            if self.c == "auto":
                self._check_sample_size(problem())
            check_problem(self.evidence, *problem())
            return self._start_analysis(problem())

        def weigh_evidence() -> dict[str, Any]:
            self._set_evidence(problem(), analysis(), self.evidence)
            return fitted_state(self)

        settings = self.get_params(deep=False) | {"c": None, "max_c": None, "n_perm": None}
        key = cache_key(self.memory, settings, X, y, variances, design_matrix)
        self.__dict__.update(remember(self.memory, key, weigh_evidence), _cache_key_=key)
        if self.c == "auto":
            key = cache_key(self.memory, key, self.n_perm)
            self._set_calibrated(*remember(self.memory, key, lambda: self._calibrate(analysis())))
        else:
            self._set_penalty(self.c)
        self._set_maps()
        return self

    def _check_sample_size(self, problem: Problem) -> None:
        tested, nuisance = problem.design.tested, problem.design.nuisance
        check_alpha_is_reachable(
            tested, nuisance, alpha=self.alpha, n_perm=self.n_perm, two_sided=True
        )

    def _calibrate(self, analysis: Analysis) -> tuple[float, np.ndarray]:
        """Return the largest c that holds the error rate, and each region's p-value."""
        rows, estimates = self._model_["rows"], self._model_["estimates"]
        testable = estimates["effect"].notna().to_numpy()
        estimates, prior = estimates[testable], self.prior_probability_.to_numpy()[testable]
        rng, ranking = check_random_state(self.random_state), rank_subjects(analysis.study.effects)
        draws = draw_rearrangements(rows[:, -1], rows[:, :-1], self.n_perm, rng, ranking)
        log_ratio, log_factor = analysis.null_ratios(estimates["between_variance"], draws)
        null = np.array([log_ratio, log_factor + logit(prior)])
        observed = estimates["log_likelihood_ratio"], estimates["log_bayes_factor"] + logit(prior)
        log_ratio, log_odds = insert_observed(null, np.array(observed), draws.match_identity(rows))
        n_voxels = self.regions_["n_voxels"].to_numpy()[testable]
        extreme = (log_ratio.max(axis=0) > _EXTREME_RATIO_PER_VOXEL * n_voxels) | (prior > 0.5)
        p_values = np.full(len(testable), np.nan)
        c, p_values[testable] = calibrate(log_ratio, log_odds, extreme, self.alpha)
        blockers = find_blockers(log_ratio, log_odds, extreme, self.alpha, p_values[testable])
        if blockers.any():
            names = ", ".join(self.regions_["name"][testable][blockers])
            warn(
                "Too few subjects cover these regions for them to reach alpha, and they keep other "
                f"regions from being selected: {names}. Leave them out of the mask or the atlas."
            )
        return c, p_values

    def _set_calibrated(self, c: float, p_values: np.ndarray) -> None:
        largest = self.max_c
        if largest == "auto":
            largest = np.inf if self.atlas is None else _LARGEST_C_WITH_BORDERS
        self._set_penalty(min(c, largest))
        self.regions_["p_fwe"] = p_values
        # Only a region whose odds are about even, or better, at c=0 can get here.
        unsupported = self.get_support() & (p_values > self.alpha)
        favoured = self.prior_probability_.to_numpy() > 0.5
        self.regions_.loc[unsupported & ~favoured, "selected"] = False
        for where, message in [
            (favoured, "Selected by their prior probability, with no error control"),
            (~favoured, "Above a probability of 0.5, but not selected, since p_fwe exceeds alpha"),
        ]:
            if (unsupported & where).any():
                warn(f"{message}: {', '.join(self.regions_['name'][unsupported & where])}.")
        if not self.get_support().any() and (p_values <= self.alpha).any():
            warn(
                f"Nothing is selected, although some regions have p_fwe <= alpha: c is held at "
                f"{largest:g}, which is too strict for regions of a few dozen voxels. Raise max_c "
                "unless signal may spill over their borders."
            )
