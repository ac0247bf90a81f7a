"""The one way we run many jobs: here, on all local cores, or on an executor such as Dask's.

Every task carries its own seed, so results do not depend on who runs it or when.
"""

import functools
import itertools
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import ExitStack, contextmanager
from typing import Any

from bayeshet import progress
from bayeshet.errors import BayeshetWarning, ModelError, whole_number
from bayeshet.inference.nuts import available_cores

# Starting workers costs a few seconds, so less work than this stays in this process.
_WORTH_WORKERS = 8.0


@functools.cache
def _threads() -> Any:
    import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that it is limited too)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _call(function: Callable[..., Any], task: tuple[Any, ...]) -> Any:
    """One BLAS thread keeps sums in one order everywhere. Our warnings stay on each fit."""
    with _threads().limit(limits=1), warnings.catch_warnings():
        warnings.simplefilter("ignore", BayeshetWarning)
        return function(*task)


@contextmanager
def _opened(executor: Any) -> Iterator[Any]:
    """Anything that the user may pass as `executor`, as a concurrent.futures executor."""
    with ExitStack() as stack:
        if isinstance(executor, str):
            try:
                from distributed import Client
            except ImportError:
                raise ModelError('A scheduler address needs Dask: pip install ".[dask]".') from None
            try:
                executor = stack.enter_context(Client(executor, timeout=15, set_as_default=False))
            except (OSError, ValueError) as error:
                raise ModelError(
                    f"No Dask scheduler answers at {executor}. Start one, or check the address."
                ) from error
        if hasattr(executor, "get_executor"):
            executor = executor.get_executor(pure=False, retries=2)
        if not hasattr(executor, "submit"):
            raise ModelError("executor must be a Dask client, its address, or an Executor.")
        yield executor


def _pooled(
    pool: Any, function: Callable[..., Any], tasks: Iterator[tuple[int, Any]], width: int
) -> Iterator[tuple[int, Any]]:
    """Keep only `width` tasks in flight, so that memory does not grow with their number."""
    running: dict[Any, int] = {}
    try:
        while True:
            for number, task in itertools.islice(tasks, width - len(running)):
                running[pool.submit(_call, function, task)] = number
            if not running:
                return
            for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    except futures.BrokenExecutor as error:
        raise ModelError(
            "A worker process died, most often for lack of memory. Run again with fewer workers."
        ) from error
    finally:
        for future in running:
            future.cancel()


def completed(
    function: Callable[..., Any],
    tasks: Sequence[tuple[Any, ...]],
    *,
    executor: Any = None,
    workers: int | None = None,
    label: str = "running",
    show: bool = True,
) -> Iterator[tuple[int, Any]]:
    """Yield (position, function(*task)) as tasks finish. `workers` defaults to all cores."""
    workers = available_cores() if workers is None else whole_number("workers", workers, 1)
    waiting: Iterator[tuple[int, Any]] = enumerate(tasks)
    with ExitStack() as stack:
        bar = stack.enter_context(progress.bar(label, len(tasks), show, "batch"))
        if executor is None:
            for number, task in waiting:
                began = time.perf_counter()
                result = _call(function, task)
                left = (time.perf_counter() - began) * (len(tasks) - number - 1)
                bar.update()
                yield number, result
                # The first task may have paid for loading kernels, so it proves nothing.
                if workers > 1 and number > 0 and left > _WORTH_WORKERS:
                    break
            else:
                return
            # loky spawns on every system, and can send functions defined in a notebook.
            import loky

            pool = loky.ProcessPoolExecutor(workers)
            stack.callback(pool.shutdown, kill_workers=True)
        else:
            pool = stack.enter_context(_opened(executor))
        for found in _pooled(pool, function, waiting, 2 * workers if executor is None else 512):
            bar.update()
            yield found


def in_order(
    function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]], **options: Any
) -> list[Any]:
    found = dict(completed(function, tasks, **options))
    return [found[number] for number in range(len(tasks))]


def _fit(model: Any, method: str, settings: dict[str, Any], announce: str) -> Any:
    progress.say(announce, settings["progress"])
    return getattr(model, method)(**settings)


def fit_each(
    models: dict[str, Any], method: str, settings: dict[str, Any], executor: Any, show: bool
) -> dict[str, Any]:
    """Fit several models. Locally, MCMC takes them in turn, since its chains fill the cores."""
    in_turn = executor is None and method == "sample"
    options = {**settings, "progress": show and (in_turn or len(models) == 1)}
    tasks = [
        (model, method, options, f"fitting {name} ({number} of {len(models)})")
        for number, (name, model) in enumerate(models.items(), 1)
    ]
    quiet, workers = options["progress"] or not show, 1 if in_turn else None
    with progress.announce_compiling(not quiet):
        fits = in_order(
            _fit, tasks, executor=executor, workers=workers, label="fitting", show=not quiet
        )
    return dict(zip(models, fits, strict=True))
