"""What all simulated studies share: the checks of their settings and the form of their result."""

from numbers import Integral, Real

import nibabel as nib
import numpy as np
from numpy.typing import NDArray
from sklearn.utils import Bunch


def check_settings(n_subjects: int, smoothness: float, **non_negative: float) -> None:
    if not isinstance(n_subjects, Integral) or n_subjects < 1:
        raise ValueError(f"n_subjects must be an integer of at least 1, not {n_subjects!r}.")
    if not isinstance(smoothness, Real) or not 0 < smoothness < np.inf:
        raise ValueError(f"smoothness must be a positive length in mm, not {smoothness!r}.")
    for name, value in non_negative.items():
        if not isinstance(value, Real) or not 0 <= value < np.inf:
            raise ValueError(f"{name} must be a number of at least 0, not {value!r}.")


def bundle(
    regions: NDArray, template: NDArray, affine: NDArray, labels: dict[int, str], **rest: object
) -> Bunch:
    """Gather a study; `regions` and `template` are volumes, and region 0 is outside the mask."""
    mask = regions > 0
    return Bunch(
        mask=nib.Nifti1Image(mask.astype(np.uint8), affine),
        atlas=nib.Nifti1Image(regions.astype(np.int32), affine),
        template=template[mask],
        labels=labels,
        **rest,
    )
