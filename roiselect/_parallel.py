"""The one place where work is handed to joblib."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import cache, partial
from itertools import starmap
from typing import TypeVar

from joblib import Parallel, delayed
from joblib.parallel import ThreadingBackend, get_active_backend
from threadpoolctl import ThreadpoolController
from tqdm.auto import tqdm

Result = TypeVar("Result")
Runner = Callable[[Callable[..., object], Iterable[tuple]], list]


def parallel_map(
    function: Callable[..., Result],
    tasks: Iterable[tuple],
    *,
    n_jobs: int | None = None,
    verbose: int = 0,
    description: str = "",
) -> list[Result]:
    """Return ``[function(*task) for task in tasks]``, in threads unless joblib is set otherwise.

    Tasks may run in other processes, so they return their results and change no argument.
    """
    tasks = list(tasks)
    results = parallel_stream(function, tasks, n_jobs=n_jobs)
    return list(tqdm(results, total=len(tasks), desc=description, disable=not verbose))


def parallel_stream(
    function: Callable[..., Result], tasks: Iterable[tuple], *, n_jobs: int | None = None
) -> Iterator[Result]:
    """Yield the results in order as they come, for callers that cannot hold them all."""
    backend, _ = get_active_backend(prefer="threads")
    return_as = "generator" if backend.supports_return_generator else "list"
    parallel = Parallel(n_jobs=n_jobs, prefer="threads", return_as=return_as)
    with one_blas_thread():
        yield from parallel(delayed(function)(*task) for task in tasks)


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


def one_blas_thread() -> AbstractContextManager[object]:
    """Keep BLAS from competing with the jobs, and from making rounding depend on n_jobs.

    Its threads spin long after a product, so work between parallel steps needs this too.
    """
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> ThreadpoolController:
    # Finding the loaded libraries takes milliseconds, too long to repeat in every round.
    return ThreadpoolController()
