"""What a fit of the fields keeps. These are plain dicts, so a pickle names no private class."""

from typing import TypedDict

import numpy as np


class Recipe(TypedDict, total=False):
    """How a map becomes features; several kinds of map have only `kinds`, a recipe for each."""

    matching: str
    unit: float
    floor: float  # added to the first-level variances
    high_pass: float  # the share of the local mean that is taken away
    kinds: list["Recipe"]


class Stage(TypedDict):
    """One of the templates, from blurred to sharp, along which a new subject is led."""

    pooling: np.ndarray
    template: np.ndarray
    factor: np.ndarray  # on the precisions


class FieldModel(TypedDict, total=False):
    """All that is needed to place a subject; where nothing moves, `std` is 0 and little else is."""

    std: float
    smoothness: float
    recipe: Recipe
    stages: list[Stage]
    limit: float
    correction: np.ndarray
    known: dict[str, np.ndarray]  # the training subjects' weights, by a digest of their features
    sampled: dict[str, np.ndarray]  # the same, from a sampler
