"""Where tasks run: in this process, in threads or processes of its own, or on Dask."""

from __future__ import annotations

import atexit
import multiprocessing
import os
import pickle
import signal
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, Protocol

import psutil
from threadpoolctl import threadpool_limits

from ..errors import DeliveryError
from ..sources.mosaics.datasets import keeping_open

_MAIN_MEMORY = 0.4  # GB
_MOST_WORKERS = 61  # the limit of a process pool on Windows
_CONNECT_SECONDS = 20
_WORKER_SECONDS = 3600  # a batch queue may take its time to start the first worker


class Workers(Protocol):
    """Something that runs functions."""

    @property
    def slots(self) -> int:
        """How many tasks to have submitted at a time."""

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """Start a task."""


def count_workers(workers: int | None, memory: float | None, need: float) -> int:
    """How many workers to start, if each may need `need` GB.

    As many as asked for, or as there are cores; but no more than fit in `memory`, and at least one.
    Without either setting, they may fill four fifths of the memory that is free.

    >>> count_workers(8, 2.0, 0.5), count_workers(3, None, 0.5)
    (3, 3)
    """
    if workers is not None and workers < 1:
        raise DeliveryError(f"workers is {workers}. Give 1 or more, or leave it out.")
    if memory is not None and not memory > 0:
        raise DeliveryError(f"memory is {memory:g} GB. Give a positive number, or leave it out.")
    if workers is None and memory is None:
        memory = 0.8 * _free_memory()
    count = min(workers or _cores(), _MOST_WORKERS)
    return count if memory is None else max(int(min(count, (memory - _MAIN_MEMORY) / need)), 1)


def _cores() -> int:
    try:
        cores = len(psutil.Process().cpu_affinity())
    except AttributeError:  # macOS
        cores = os.cpu_count() or 1
    with suppress(OSError, ValueError):  # a container's share
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text(encoding="ascii").split()
        cores = min(cores, -(-int(quota) // int(period)))
    return cores


def _free_memory() -> float:
    free = int(psutil.virtual_memory().available)
    with suppress(OSError, ValueError):
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text(encoding="ascii")))
    return free / 1e9


class _Here:
    slots = 1

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(function(*arguments))
        return future


@dataclass(frozen=True)
class _Pool:
    """Threads or processes. They start with the first tasks, so a finished run starts none."""

    executor: Executor
    slots: int

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        return self.executor.submit(function, *arguments)


def _start_worker() -> None:
    """Keep to one thread, leave Ctrl-C to the main process, and never outlive it."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for libraries that are yet to load
    threadpool_limits(1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    lifelong = ExitStack()
    lifelong.enter_context(keeping_open())
    atexit.register(lifelong.close)


class _Cluster:
    def __init__(self, client: Any, address: str, shared: list[Path]) -> None:
        self._client, self._executor = client, client.get_executor(pure=False)
        self._guard = _guard(address, [str(path) for path in shared])
        self._submitted, self.slots = 0, 2

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        if self._submitted % 16 == 0:  # workers come and go
            self.slots = 2 * max(sum(self._client.nthreads().values()), 1)
        self._submitted += 1
        future: Future[Any] = self._executor.submit(
            self._guard, pickle.dumps((function, arguments))
        )
        return future


def _guard(address: str, shared: list[str]) -> Callable[[bytes], Any]:
    """A function that checks a worker before each task, since workers may join at any time.

    It travels as code and the task as bytes, so that another release, or none, can still run it.
    """
    from .plan import code_version

    ours, home = code_version(), code_version.__module__

    def guarded(task: bytes) -> Any:
        try:
            theirs = import_module(home).code_version()
        except (ImportError, AttributeError):
            theirs = "in no release that fits"
        if theirs != ours:
            raise ImportError(
                f"A worker of {address} has standwise {theirs}, not {ours}. "
                "Install the same release everywhere."
            )
        if unseen := [path for path in map(Path, shared) if not path.exists()]:
            raise ImportError(
                f"A worker of {address} cannot see {unseen[0].parent}. Put the delivery and the "
                "output on storage that every machine has under the same path."
            )
        function, arguments = pickle.loads(task)
        return function(*arguments)

    return guarded


@contextmanager
def local_workers(count: int) -> Iterator[Workers]:
    """This process alone, or `count` spawned ones."""
    if count == 1:
        with keeping_open():
            yield _Here()
        return
    processes = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start_worker)
    try:
        yield _Pool(processes, 2 * count)
    except BrokenProcessPool:
        raise DeliveryError(
            "A worker process stopped without a word, most likely for lack of memory. Run again "
            f"with fewer than {count} workers; finished work is kept. In a Python script, the call "
            'must stand under `if __name__ == "__main__":`.'
        ) from None
    finally:
        processes.shutdown(cancel_futures=True)


@contextmanager
def thread_workers(count: int) -> Iterator[Workers]:
    """This thread alone, or `count` others: for tasks that spend their time in libraries."""
    if count == 1:
        yield _Here()
        return
    threads = ThreadPoolExecutor(count)
    try:
        yield _Pool(threads, count + 1)
    finally:
        threads.shutdown(cancel_futures=True)


@contextmanager
def cluster_workers(address: str, folder: Path, sample: Path) -> Iterator[Workers]:
    """The workers of a Dask scheduler. They must see `folder` and the input file `sample`."""
    try:
        import distributed
        from distributed.comm.core import CommClosedError
    except ImportError:
        raise DeliveryError(
            f"The scheduler {address} needs Dask. Install it: pip install 'standwise[cluster]'"
        ) from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise DeliveryError(
            f"No Dask scheduler answers at {address} ({error}). Give the address that "
            "`dask scheduler` prints, such as tcp://HOST:8786."
        ) from None

    token = folder / f"{uuid.uuid4().hex[:16]}.partial"
    with client:
        try:
            _await_worker(client, address)
            token.touch()
            yield _Cluster(client, address, [token, sample])
        except ImportError as error:  # the one error of the guard that needs no standwise
            raise DeliveryError(str(error)) from None
        except distributed.KilledWorker:
            raise DeliveryError(
                f"One task has brought down several workers of {address}, most likely for lack of "
                "memory. Give each worker more and run again; finished work is kept."
            ) from None
        except (CancelledError, CommClosedError):
            raise DeliveryError(
                f"The scheduler {address} is lost. Start it and run again; finished work is kept."
            ) from None
        finally:
            token.unlink(missing_ok=True)


def _await_worker(client: Any, address: str) -> None:
    try:
        client.wait_for_workers(1, timeout=_WORKER_SECONDS)
    except TimeoutError:
        raise DeliveryError(f"No worker has joined {address}. Start some and run again.") from None
