"""Running cells here or in local processes."""

import logging
import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool

from .cell import Job, Outcome, run_cell
from .transport import pack, run_packed

_QUEUED_PER_WORKER = 4  # each is a copy of its certificate, so not all are sent at once
_MOST_WORKERS = 61 if sys.platform == "win32" else sys.maxsize  # Windows cannot wait for more at once


def _follow_parent() -> None:
    """End this worker when its parent is killed; it would otherwise wait for work for ever."""

    def watch() -> None:
        parent = multiprocessing.parent_process()
        if parent is not None:
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _first_finished(jobs: dict[Future[Outcome], int]) -> tuple[int, Outcome | None]:
    """Wait for a job and forget it, since it holds its traces."""
    job = next(as_completed(jobs))
    return jobs.pop(job), None if isinstance(job.exception(), BrokenProcessPool) else job.result()


def process_pool(workers: int) -> ProcessPoolExecutor:
    """New processes, which start alike on every system and end with this one."""
    if workers > _MOST_WORKERS:
        logging.getLogger("secure_gym").warning("this system allows %d workers, not %d", _MOST_WORKERS, workers)
    return ProcessPoolExecutor(min(workers, _MOST_WORKERS), multiprocessing.get_context("spawn"), _follow_parent)


def _in_pool(cells: Mapping[int, Job], workers: int) -> Iterator[tuple[int, Outcome | None]]:
    """Outcomes as they come; None for each cell that was lost because a worker died."""
    pool = process_pool(workers)
    try:
        jobs: dict[Future[Outcome], int] = {}
        for index, cell in cells.items():
            if len(jobs) >= _QUEUED_PER_WORKER * workers:
                yield _first_finished(jobs)
            packed = pack(cell)
            if isinstance(packed, Outcome):
                yield index, packed
                continue
            try:
                jobs[pool.submit(run_packed, packed)] = index
            except BrokenProcessPool:
                yield index, None
        while jobs:
            yield _first_finished(jobs)
    finally:
        pool.shutdown(cancel_futures=True)


def with_retries(
    run: Callable[[Mapping[int, Job]], Iterator[tuple[int, Outcome | None]]], cells: Mapping[int, Job], failure: str
) -> Iterator[tuple[int, Outcome]]:
    """A worker that dies takes all its cells with it. Try those one at a time, so that only the guilty one fails."""
    lost = []
    for index, outcome in run(cells):
        if outcome is None:
            lost.append(index)
        else:
            yield index, outcome
    for index in lost:
        ((_, outcome),) = run({index: cells[index]})
        yield index, outcome or Outcome.failure(failure)


def run_locally(cells: Mapping[int, Job], workers: int) -> Iterator[tuple[int, Outcome]]:
    """Each cell's index and outcome, as they finish. One worker means this very process."""
    if workers == 1 or not cells:
        return ((index, run_cell(cell)) for index, cell in cells.items())
    return with_retries(lambda some: _in_pool(some, min(workers, len(some))), cells, "its process died")
