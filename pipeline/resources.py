"""What a run may use of the machine. None of it changes a result."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from standwise.metrics.blocks.workers import Workers

Progress = Callable[[str, int, int], None]
"""Told the name of a stage, how many of its steps are done, and how many it has."""

_T = TypeVar("_T")
_THREAD_MEMORY = 0.15  # GB
_MOST_THREADS = 4
"""They share one process's memory, and one thread hands out their tasks and takes the results."""


@dataclass(frozen=True)
class Resources:
    """Processes, memory in GB, a Dask scheduler's address, and who is told of progress.

    Within `working`, tasks go to the `pool`, or if they must stay `here`, to the `threads`.
    Elsewhere they are done on the spot.
    """

    workers: int | None = None
    memory: float | None = None
    scheduler: str | None = None
    progress: Progress | None = None
    pool: Workers | None = None
    threads: Workers | None = None

    @property
    def for_measuring(self) -> dict[str, Any]:
        """The arguments of `measure`, which starts its own workers."""
        return {key: getattr(self, key) for key in ("workers", "memory", "scheduler", "progress")}

    def steps(self, stage: str, items: Sequence[_T]) -> Iterator[_T]:
        """Go through `items`, reporting each."""
        tell = self.progress or (lambda stage, done, total: None)
        for done, item in enumerate(items):
            tell(stage, done, len(items))
            yield item
        tell(stage, len(items), len(items))

    @contextmanager
    def working(self, cache: Path) -> Iterator[Resources]:
        """Start the workers of the stages after measuring: the cluster's, or else threads.

        Those stages run in NumPy, GEOS and GDAL, so threads do as well as processes, and need not
        load the libraries again.
        """
        from threadpoolctl import threadpool_limits

        from standwise.metrics.blocks.workers import cluster_workers, count_workers, thread_workers

        count, cache = count_workers(self.workers, self.memory, _THREAD_MEMORY), cache.absolute()
        with threadpool_limits(1), ExitStack() as stack:
            cluster = None
            if self.scheduler is not None:
                cluster = stack.enter_context(cluster_workers(self.scheduler, cache, cache))
            threads = stack.enter_context(thread_workers(min(count, _MOST_THREADS)))
            yield replace(self, pool=cluster or threads, threads=threads)

    @property
    def here(self) -> Resources:
        """These resources with all tasks on threads of this process, for data too large to send.

        Two tasks may not share an array of geometries, since Shapely locks it while it works.
        """
        return replace(self, pool=self.threads)

    def start(self, function: Callable[..., _T], *arguments: Any) -> Future[_T]:
        """Start a task. On a cluster it is pickled, and may run twice."""
        if self.pool is not None:
            return self.pool.submit(function, *arguments)
        done: Future[_T] = Future()
        done.set_result(function(*arguments))
        return done

    def map(self, function: Callable[..., _T], tasks: Iterable[tuple[Any, ...]]) -> Iterator[_T]:
        """The results for each tuple of arguments, in order. Only a few are under way at a time."""
        started: deque[Future[_T]] = deque()
        for arguments in tasks:
            started.append(self.start(function, *arguments))
            while len(started) >= (self.pool.slots if self.pool else 1):
                yield started.popleft().result()
        while started:
            yield started.popleft().result()
