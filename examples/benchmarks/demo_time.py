"""Time the demo as a new user meets it, with nothing compiled, and then once more."""

import os
import subprocess
import sys
import tempfile
import time

with tempfile.TemporaryDirectory() as folder:
    caches = {name: os.path.join(folder, name) for name in ("NUMBA_CACHE_DIR", "MPLCONFIGDIR")}
    for run in ("First", "Second"):
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "roiselect", "demo", "--quiet"],
            cwd=folder,
            env=os.environ | caches,
            check=True,
        )
        print(f"{run} run: {time.perf_counter() - start:.0f} s")
