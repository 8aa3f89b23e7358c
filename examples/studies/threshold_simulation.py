"""The thesis's simulation of thresholds: 50,000 values, 10,000 with a mean uniform on [a, b].

Prints the misclassified values and the false-positive rate of each method, over 100 maps.
"""

import numpy as np
import pandas as pd

from roiselect import GammaGaussianThreshold, RandomThreshold

N_RUNS = 100
ACTIVE = np.arange(50_000) < 10_000
METHODS = {
    "K=15000": RandomThreshold(window=15_000, dependence=1),
    "K=35000": RandomThreshold(window=35_000, dependence=1),
    "varying": RandomThreshold(dependence=1),
    "mixture": GammaGaussianThreshold(dependence=1),
    "mixture, one-sided": GammaGaussianThreshold(two_sided=False, dependence=1),
}
THESIS = pd.DataFrame(
    [
        [7477, 7148, 7120, 11016],
        [5079, 4736, 4706, 8306],
        [2561, 2385, 2381, 1901],
        [930, 892, 891, 766],
        [297, 298, 297, 262],
    ],
    columns=list(METHODS)[:4],
)


def best_cut(values):
    """Select by the two-sided cut that someone who knew the truth would choose."""
    order = np.argsort(-np.abs(values))
    last = np.argmax(np.cumsum(np.where(ACTIVE[order], 1, -1)))
    return np.abs(values) >= np.abs(values[order[last]])


def run(low, rng):
    values = rng.standard_normal(len(ACTIVE)) + ACTIVE * rng.uniform(low, low + 4, len(ACTIVE))
    selections = {name: model.fit(values).predict(values) != 0 for name, model in METHODS.items()}
    for name, selected in (selections | {"best cut": best_cut(values)}).items():
        yield low, name, np.sum(selected != ACTIVE), selected[~ACTIVE].mean()


def main():
    rng = np.random.default_rng(2024)
    rows = [row for low in range(5) for _ in range(N_RUNS) for row in run(low, rng)]
    results = pd.DataFrame(rows, columns=["a", "method", "misclassified", "false-positive rate"])
    for measure, digits in (("misclassified", 0), ("false-positive rate", 4)):
        table = results.pivot_table(measure, "a", "method", sort=False)
        print(f"{measure}, with b = a + 4\n{table.round(digits).to_string()}\n")
    print(f"misclassified, as printed in the thesis\n{THESIS.to_string()}")


if __name__ == "__main__":
    main()
