"""Running jobs as soon as their tiles are decoded, and no job whose result still holds.

Tiles are decoded in a sweep across the delivery. A job waits for the tiles that may touch it, and
a tile's scratch files go when no job can need them, so scratch disk holds a band of the delivery.

Two things are not known beforehand: whether a header's bounds are true, and whether a job's terrain
needs the greater margin. So every result records what it was made from, and the jobs are gone
through again until all of them hold. As a rule the second pass finds nothing to do.
"""

from __future__ import annotations

import heapq
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..grid import grow, meets
from ..sources.crs import union
from ..terrain.surface import FRINGE
from . import cache
from .findings import outgrows_header
from .jobs import Job, SegmentJob, Summary, SupportJob, run_task
from .ledger import Entry, Ledger
from .plan import Plan, part_ranges
from .spill import Footprint, spill
from .stands import Reach
from .workers import Workers

Progress = Callable[[str, int, int], None]

_READING, _MEASURING = "Reading points", "Measuring"


@dataclass(eq=False)
class Item:
    """A job, its latest result, and the tiles whose scratch files it keeps from being deleted."""

    job: Job
    path: Path
    stands: Reach
    summary: Summary | None
    held: list[Entry] = field(default_factory=list)
    counted: bool = False


class Schedule:
    """Brings the results of a plan up to date."""

    def __init__(self, plan: Plan, ledger: Ledger, workers: Workers, progress: Progress) -> None:
        self.plan, self.ledger, self.workers, self.progress = plan, ledger, workers, progress
        self.items: dict[Path, Item] = {}
        self._ready: deque[tuple[Item, list[Entry]]] = deque()
        self._waiting: dict[Entry, list[Item]] = defaultdict(list)
        self._queue: list[tuple[tuple[float, ...], int, int | None]] = []
        self._decoding: dict[Entry, dict[Path, Footprint | None]] = {}
        self._running: dict[Future[Any], Callable[[Any], None]] = {}
        self._holders: Counter[Entry] = Counter()
        self._idle: set[Entry] = set()
        self._done: Counter[str] = Counter()
        self._total: Counter[str] = Counter()
        west, south, east, north = plan.delivery.bounds
        self._eastwards = east - west > north - south

    def run(self) -> list[Item]:
        """Do what is missing, and return every job with its result."""
        plan, entries = self.plan, self.ledger.entries
        for entry in entries:
            wanted = plan.wants(entry.tile.bounds) or not entry.tile.bounds_trusted
            if entry.footprint is None and wanted:
                self._request(entry)
        if not plan.every_tile:
            self._add(plan.segment_jobs(plan.support_boxes))
        if plan.whole and (surface := plan.delivery.surface):
            boxes = [grow(part.bounds, -surface.pixel / 4) for part in surface.parts]
            self._add(plan.block_jobs(np.array(boxes)))
        for entry in entries:
            self._discover(entry)
        self._add(job for job, _ in plan.support_groups)

        while self._queue or self._ready:
            self._work()
            for item in self.items.values():
                self._consider(item)
        return [self.items[path] for path in sorted(self.items)]

    def _discover(self, entry: Entry) -> None:
        found = entry.footprint
        if found is not None and found.bounds and self.plan.wants(found.bounds):
            self._add(self.plan.block_jobs(found.boxes()))

    def _add(self, jobs: Iterable[Job]) -> None:
        for job in jobs:
            path = self.plan.path(job)
            if path not in self.items:
                record = cache.load_record(path)
                summary = Summary(**record) if record else None
                self.items[path] = Item(job, path, self.plan.stands_of(job), summary)
                self._consider(self.items[path])

    def _consider(self, item: Item) -> None:
        """Find that a job's result holds, or have it wait for a tile, or line it up."""
        job, summary = item.job, item.summary
        # The lesser margin is tried first wherever the greater may take tiles that no job touches.
        near_first = isinstance(job, SupportJob) or self.plan.extent is not None
        far = summary.far if summary else not near_first
        needed = self.ledger.touching(job.windows, self.plan.margins[far])
        cut = summary and (self.plan.stands is None or summary.stands == item.stands.key)
        if summary and cut and summary.inputs == self._inputs(job, needed):
            self._finish(item)
            return
        if not item.counted:
            item.counted = True
            self._total[_MEASURING] += 1
        useful = needed if far else self.ledger.touching(job.windows, self.plan.margins[1])
        self._hold(item, useful)
        # A tile that is new may turn out to lie elsewhere, and then no other is needed again.
        new = [entry for entry in needed if entry.footprint is None]
        for entry in new or needed:
            self._request(entry)
        if awaited := [entry for entry in new or useful if entry in self._decoding]:
            self._waiting[max(awaited, key=self._rank)].append(item)
        else:
            # Segments take longest, so they go first, and small jobs fill the end.
            line_up = self._ready.appendleft if isinstance(job, SegmentJob) else self._ready.append
            line_up((item, [entry for entry in useful if entry.scratch]))

    def _inputs(self, job: Job, entries: list[Entry]) -> str:
        return self.plan.inputs(job, [entry.key for entry in entries])

    def _rank(self, entry: Entry) -> tuple[float, ...]:
        west, south, east, north = entry.tile.bounds
        x, y = (west + east) / 2, -(south + north) / 2
        order = (x, y) if self._eastwards else (y, x)
        return entry.tile.bounds_trusted, round(order[0], -2), order[1], entry.position

    def _request(self, entry: Entry) -> None:
        if entry.scratch or entry in self._decoding:
            return
        self._decoding[entry] = {}
        for start, stop in part_ranges(entry.tile.count, entry.tile.splittable):
            self._decoding[entry][self.ledger.scratch_path(entry, start)] = None
            heapq.heappush(self._queue, (self._rank(entry), start, stop))
            self._total[_READING] += 1

    def _work(self) -> None:
        while self._queue or self._ready or self._running:
            while len(self._running) < self.workers.slots and (self._queue or self._ready):
                # Near the end some jobs are kept back, to fill the wait for the last tile.
                ending = 0 < len(self._queue) <= 4 * self.workers.slots
                if len(self._ready) > (2 * self.workers.slots if ending else 0):
                    self._start_job(*self._ready.popleft())
                else:
                    self._start_decoding()
            finished, _ = wait(self._running, return_when=FIRST_COMPLETED)
            for future in finished:
                self._running.pop(future)(future.result())
            self._free_scratch()

    def _start_decoding(self) -> None:
        self._report(_READING)
        rank, start, stop = heapq.heappop(self._queue)
        entry = self.ledger.entries[int(rank[-1])]
        path = self.ledger.scratch_path(entry, start)
        future = self.workers.submit(spill, entry.tile, start, stop, path, self.ledger.ground)
        self._running[future] = partial(self._decoded, entry, path)

    def _decoded(self, entry: Entry, path: Path, footprint: Footprint) -> None:
        self._report(_READING, 1)
        self._decoding[entry][path] = footprint
        parts = {path: part for path, part in self._decoding[entry].items() if part is not None}
        if len(parts) < len(self._decoding[entry]):
            return
        del self._decoding[entry]
        first_time = entry.footprint is None
        self.ledger.record(entry, parts)
        self._idle.add(entry)
        if first_time and not self.plan.every_tile and outgrows_header(entry):
            for other in self.ledger.entries:  # one header has lied, so any may
                if other.footprint is None:
                    self._request(other)
        self._discover(entry)
        for item in self._waiting.pop(entry, []):
            self._consider(item)

    def _start_job(self, item: Item, entries: list[Entry]) -> None:
        self._report(_MEASURING)
        job, (near, far) = item.job, self.plan.margins
        close = [entry for entry in self.ledger.touching(job.windows, near) if entry in entries]
        scratch = []
        for entry in entries:
            parts = [(path, bounds) for path, bounds in entry.scratch if bounds]
            boxes = np.array([bounds for _, bounds in parts]).reshape(-1, 4)
            met = np.any([meets(boxes, grow(window, far + 1)) for window in job.windows], axis=0)
            scratch.append(tuple(parts[i][0] for i in np.flatnonzero(met)))
        inputs = self._inputs(job, close), self._inputs(job, entries)
        around = grow(union(job.windows), FRINGE)
        bare = tuple(self.ledger.extent(e) for e in close if self.ledger.is_unclassified(e, around))
        task = self.plan.task(job, item.stands, tuple(scratch), bare, inputs)
        future = self.workers.submit(run_task, task)
        self._running[future] = partial(self._measured, item)

    def _measured(self, item: Item, summary: Summary) -> None:
        item.summary = summary
        self._finish(item)

    def _finish(self, item: Item) -> None:
        self._hold(item, [])
        if item.counted:
            item.counted = False
            self._report(_MEASURING, 1)

    def _hold(self, item: Item, entries: list[Entry]) -> None:
        self._holders.update(entries)
        self._holders.subtract(item.held)
        self._idle.update(entry for entry in item.held if not self._holders[entry])
        item.held = entries

    def _free_scratch(self) -> None:
        """Delete scratch files that no job holds, unless a new tile nearby may yet bring one."""
        for entry in list(self._idle):
            if entry.scratch and not self._holders[entry]:
                nearby = self.ledger.touching([self.ledger.extent(entry)], self.plan.reach)
                if any(other.footprint is None and other in self._decoding for other in nearby):
                    continue
                self.ledger.release(entry)
            self._idle.remove(entry)

    def _report(self, stage: str, steps: int = 0) -> None:
        self._done[stage] += steps
        self.progress(stage, self._done[stage], self._total[stage])
