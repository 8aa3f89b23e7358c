"""Workers for many short parallel steps."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import starmap
from typing import Any

from joblib import Parallel
from joblib.parallel import ThreadingBackend, get_active_backend

from roiselect._parallel import one_blas_thread, parallel_map

Runner = Callable[[Callable[..., Any], Iterable[tuple]], list]


@contextmanager
def workers(n_jobs: int | None) -> Iterator[Runner]:
    """Yield a `parallel_map` on joblib's backend that costs little each time it is called."""
    backend, _ = get_active_backend(prefer="threads")
    with one_blas_thread():
        if type(backend) is not ThreadingBackend:
            yield partial(parallel_map, n_jobs=n_jobs)
        elif (count := backend.effective_n_jobs(Parallel(n_jobs, prefer="threads").n_jobs)) == 1:
            yield lambda function, tasks: list(starmap(function, tasks))
        else:
            # joblib starts its threads anew and polls them every 10 ms, as long as a step takes.
            with ThreadPoolExecutor(count) as pool:
                yield lambda function, tasks: list(pool.map(lambda task: function(*task), tasks))
