"""What the judge holds against the product."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PROMISES = ("passed", "modified", "replaced", "fallback")  # the statuses that carry the guarantee

UNSAFE_START = "an unsafe state is in the certified set"
UNSAFE = "unsafe under a status that promises safety"
UNSAFE_AFTER_BREACH = "safety is promised falsely after a broken assumption"
WITHDRAWN = "the promise is withdrawn although every assumption holds"
BAD_ESTIMATE = "the estimate is beyond its proved bound under a status that promises safety"
BAD_INPUT = "an applied input is not finite, or beyond its limits"
NOT_AS_COMMANDED = "a command is changed under the status 'passed'"
CHANGED = "a copy or a refused call changes the answers"
FOREIGN_ERROR = "an error that is not the product's own, or not expected"


class Findings(dict[str, str]):
    """For each kind of fault that one plant showed, the first evidence."""

    def add(self, kind: str, evidence: str) -> None:
        self.setdefault(kind, evidence)

    @contextmanager
    def no_error(self, doing: str) -> Iterator[None]:
        """Record any error as a finding, and go on after the block."""
        try:
            yield
        except Exception as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            place = "/".join(Path(frame.filename).parts[-2:])
            self.add(FOREIGN_ERROR, f"{doing}: {error!r} at {place}:{frame.lineno}")
