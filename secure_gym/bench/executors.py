"""Where cells run: here, in local processes, or on a Dask cluster."""

import multiprocessing
import os
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from typing import Any

import cloudpickle

from .._support import require
from ..errors import InputError
from .cell import Cell, Row, run_cell

Finished = Iterator[tuple[int, Row, dict[int, bytes]]]
_ONE_AT_A_TIME = threading.Lock()


def _run_packed(packed: bytes) -> tuple[Row, dict[int, bytes]]:
    # SB3 seeds global generators, so two cells in one process would disturb each other.
    with _ONE_AT_A_TIME:
        return run_cell(cloudpickle.loads(packed))


def _follow_parent() -> None:
    """End this worker when its parent is killed; it would otherwise wait for work for ever."""

    def watch() -> None:
        parent = multiprocessing.parent_process()
        if parent is not None:
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _in_pool(cells: dict[int, Cell], workers: int) -> Iterator[tuple[int, Any]]:
    """Results as they come; None for each cell that was lost because a worker died."""
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _follow_parent)
    try:
        jobs = {pool.submit(_run_packed, cloudpickle.dumps(cell)): index for index, cell in cells.items()}
        for job in as_completed(jobs):
            yield jobs[job], None if isinstance(job.exception(), BrokenProcessPool) else job.result()
    finally:
        pool.shutdown(cancel_futures=True)


def run_locally(cells: Sequence[Cell], workers: int) -> Finished:
    if workers == 1:
        yield from ((index, *run_cell(cell)) for index, cell in enumerate(cells))
        return
    lost = []
    for index, result in _in_pool(dict(enumerate(cells)), min(workers, max(len(cells), 1))):
        if result is None:
            lost.append(index)
        else:
            yield index, *result
    for index in lost:  # one at a time, to find which of them kills its process
        ((_, result),) = _in_pool({index: cells[index]}, 1)
        yield index, *(result or (cells[index].failure("its process died"), {}))


def run_on_cluster(cells: Sequence[Cell], scheduler: str) -> Finished:
    distributed = require("distributed", "dask")
    try:
        client = distributed.Client(scheduler, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"scheduler: cannot connect to {scheduler}: {error}") from None
    with client:
        jobs = {client.submit(_run_packed, cloudpickle.dumps(cell), pure=False): i for i, cell in enumerate(cells)}
        for job in distributed.as_completed(jobs, loop=client.loop):
            index, lost = jobs[job], job.exception()
            yield (index, *((cells[index].failure(f"{type(lost).__name__}: {lost}"), {}) if lost else job.result()))
