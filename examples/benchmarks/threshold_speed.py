"""Time whole fits: fast against exhaustive search, by size of map, and by number of maps."""

import time
import tracemalloc

import nibabel as nib
import numpy as np

from roiselect import GammaGaussianThreshold, RandomThreshold


def make_map(size):
    rng = np.random.default_rng(0)
    values = rng.standard_normal(size)
    values[: size // 5] += rng.uniform(2, 6, size // 5)
    return values


def seconds(model, values, repeats):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        model.fit(values)
        times.append(time.perf_counter() - start)
    return np.median(times)


def peak_bytes(model, values):
    tracemalloc.start()
    model.fit(values)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def compare_numbers_of_maps():
    rows = np.random.default_rng(0).permutation(make_map(400 * 15**3)).reshape(400, 15, 15, 15)
    images = [nib.Nifti1Image(row, np.eye(4)) for row in rows]
    for model in (RandomThreshold(), GammaGaussianThreshold()):
        duration = seconds(model, images, 3) / seconds(model, images[:40], 3)
        memory = peak_bytes(model, images) / peak_bytes(model, images[:40])
        print(f"{model}, 400 pooled images over 40: time {duration:.1f}, memory {memory:.1f}")


def main():
    values = make_map(50_000)
    fast, slow = RandomThreshold(), RandomThreshold(search="exhaustive")
    # The first fit in a process also simulates the null distribution of the global test.
    first, later = seconds(fast, values, 1), seconds(fast, values, 9)
    exhaustive = seconds(slow, values, 1)
    print(f"exhaustive: {exhaustive:.1f} s, threshold {slow.threshold_:.5f}")
    print(f"fast: {later:.3f} s ({exhaustive / later:.0f} times), threshold {fast.threshold_:.5f}")
    print(f"fast, first fit: {first:.3f} s ({exhaustive / first:.0f} times)")
    previous = None
    for size in (5000, 50_000, 500_000, 5_000_000):
        current = seconds(fast, make_map(size), 3)
        ratio = f", {current / previous:.1f} times the last" if previous else ""
        print(f"{size:,} values: {current:.3f} s{ratio}")
        previous = current
    compare_numbers_of_maps()


if __name__ == "__main__":
    main()
