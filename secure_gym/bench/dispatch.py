"""Running the jobs that are not yet done, and keeping each as it finishes."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from ..synthesis.progress import bar
from .archive import Slot
from .cell import Job
from .cluster import run_on_cluster
from .executors import run_locally
from .scores import Row

Key = TypeVar("Key")


@dataclass(frozen=True)
class Dispatcher:
    """Where jobs run and are kept. The fields are the arguments of `run_benchmark`."""

    folder: Path | None
    software: dict[str, str]
    fresh: bool
    workers: int
    scheduler: str | None
    worker_timeout: float
    progress: bool | None

    def finish(self, jobs: Mapping[Key, Job], what: str) -> tuple[dict[Key, Row], set[Key]]:
        """Each job's row, and the keys of those that were reused. `what` names them in messages."""
        keys, listed = list(jobs), list(jobs.values())
        slots = [] if self.folder is None else [Slot(self.folder, job, self.software) for job in listed]
        rows = {} if self.fresh else self._recall(slots, what)
        reused = {keys[index] for index in rows}
        if waiting := {index: job for index, job in enumerate(listed) if index not in rows}:
            if self.scheduler:
                outcomes = run_on_cluster(waiting, self.scheduler, self.worker_timeout)
            else:
                outcomes = run_locally(waiting, self.workers)
            with bar(what, self.progress, len(waiting), "job") as meter:
                for index, outcome in outcomes:
                    if slots and outcome.identity is not None:
                        rows[index] = slots[index].keep(outcome)
                    else:
                        rows[index] = listed[index].label._asdict() | outcome.figures | {"traces": None}
                    meter.update()
        return {key: rows[index] for index, key in enumerate(keys)}, reused

    def _recall(self, slots: list[Slot], what: str) -> dict[int, Row]:
        rows = {index: row for index, slot in enumerate(slots) if (row := slot.recall())}
        doubts = ", ".join(sorted({slot.identity.doubt for slot in slots if slot.identity.doubt}))
        if self.progress is not False and rows:
            print(f"secure-gym: reusing {len(rows)} of {len(slots)} {what} from {self.folder}", file=sys.stderr)
        if self.progress is not False and doubts:
            print(f"secure-gym: {what} with these are never reused, since they may change: {doubts}", file=sys.stderr)
        return rows
