"""How often the sampler's 95% interval of σ_S holds the truth, on many small data sets.

The fields of the disc come from the sampler's own prior; in the last rows, with another width than
the 12 mm that it assumes.
"""

import pandas as pd
from joblib import Parallel, delayed
from sampling_spheres import FIRST_SEED, measure, with_own_fields

from roiselect.simulation import make_disc

# Subjects, σ_S and ω in mm, and the number of data sets.
CASES = [
    (30, 3.0, 12.0, 50),
    (30, 6.0, 12.0, 50),
    (12, 3.0, 12.0, 50),
    (30, 3.0, 8.0, 20),
    (30, 3.0, 18.0, 20),
]


def measure_disc(n_subjects, std, smoothness, seed):
    study = make_disc(n_subjects=n_subjects, random_state=seed)
    return measure(with_own_fields(study, seed, std, smoothness), std)


if __name__ == "__main__":
    first = FIRST_SEED
    for n_subjects, std, smoothness, count in CASES:
        tasks = (
            delayed(measure_disc)(n_subjects, std, smoothness, first + k) for k in range(count)
        )
        table, first = pd.DataFrame(Parallel(n_jobs=-1)(tasks)), first + count
        print(
            f"{n_subjects} subjects, σ_S {std:g}, ω {smoothness:g}: covered in "
            f"{table.covered.sum():.0f} of {count}; estimates {table['mean'].mean():.2f} ± "
            f"{table['mean'].std():.2f}, reported ± {table['std'].mean():.2f}; "
            f"{table.voxels_covered.mean():.0%} of the disc's voxels covered; "
            f"R-hat below 1.05 in {(table.r_hat < 1.05).sum()}",
            flush=True,
        )
