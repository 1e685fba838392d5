"""Running cells on a Dask cluster."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import CancelledError
from typing import TYPE_CHECKING

from .._support import require
from ..errors import InputError
from .cell import Job, Outcome
from .executors import with_retries
from .transport import pack, run_in_child, run_packed

if TYPE_CHECKING:
    from distributed import Client, Future

WORKER_TIMEOUT = 30.0  # seconds; a worker that has died is back within a few
_CONNECT_TIMEOUT = 15.0  # seconds
_REPLY_TIMEOUT = 2.0  # seconds
_POLL_INTERVAL = 0.2  # seconds
_logger = logging.getLogger("secure_gym")


class _Cluster:
    """A connection to a scheduler, which notices when there is no worker to wait for."""

    def __init__(self, client: Client, worker_timeout: float) -> None:
        self.client = client
        self.worker_timeout = worker_timeout
        self.abandoned: str | None = None  # why nothing more is run
        self._empty_since: float | None = None

    def run(self, cells: Mapping[int, Job]) -> Iterator[tuple[int, Outcome | None]]:
        """Outcomes as they come; None for each cell that Dask gave up on because its workers died."""
        jobs = {}
        for index, cell in cells.items():
            packed = Outcome.failure(self.abandoned) if self.abandoned else pack(cell)
            if isinstance(packed, Outcome):
                yield index, packed
            else:
                # A worker lives long and would keep an old import of a user's module.
                run = run_in_child if cell.identity().doubt else run_packed
                jobs[index] = self.client.submit(run, packed, pure=False)
        while jobs:
            time.sleep(_POLL_INTERVAL)
            self._check_workers()
            for index, job in list(jobs.items()):
                if job.status in ("finished", "error", "cancelled"):
                    try:
                        outcome = self._collect(job)
                    except TimeoutError:  # the result went with its worker, and Dask is running the cell again
                        continue
                    del jobs[index]
                    yield index, outcome
            if self.abandoned:
                yield from ((index, Outcome.failure(self.abandoned)) for index in jobs)
                return

    def _collect(self, job: Future) -> Outcome | None:
        from distributed import KilledWorker

        try:
            outcome: Outcome = job.result(timeout=_CONNECT_TIMEOUT)
        except KilledWorker:
            return None
        except TimeoutError:
            raise
        except CancelledError as error:
            self.abandoned = f"cancelled by the cluster: {getattr(error, 'reason', error)}"
            return Outcome.failure(self.abandoned)
        except Exception as error:  # whatever the worker raised, such as an ImportError for secure_gym
            return Outcome.failure(f"{type(error).__name__}: {error}")
        return outcome

    def _check_workers(self) -> None:
        try:
            workers = self.client.nthreads(callback_timeout=_REPLY_TIMEOUT) if self.client.status == "running" else None
        except TimeoutError:  # a busy scheduler; if it is gone, the client soon says so
            return
        except (OSError, CancelledError):
            workers = None
        if workers is None:
            self.abandoned = "the connection to the scheduler was lost"
        elif workers:
            self._empty_since = None
        elif self._empty_since is None:
            self._empty_since = time.monotonic()
            _logger.warning("the Dask cluster has no workers: waiting up to %g s for one", self.worker_timeout)
        elif time.monotonic() - self._empty_since > self.worker_timeout:
            self.abandoned = f"the cluster had no workers for {self.worker_timeout:g} s"


def run_on_cluster(cells: Mapping[int, Job], scheduler: str, worker_timeout: float) -> Iterator[tuple[int, Outcome]]:
    """Each cell's index and outcome, as they finish. If the cluster fails, so do the cells that are left."""
    distributed = require("distributed", "dask")
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_TIMEOUT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"scheduler: cannot connect to {scheduler}: {error}") from None
    with client:
        cluster = _Cluster(client, worker_timeout)
        yield from with_retries(cluster.run, cells, "its worker died")
        if cluster.abandoned:
            _logger.warning("giving up on the Dask cluster: %s", cluster.abandoned)
