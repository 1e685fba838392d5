"""How worker processes start, where Windows is stricter than other systems."""

import os
import stat
from dataclasses import dataclass

from secure_gym.bench import executors, transport
from secure_gym.bench.cell import Outcome


def test_a_childs_standard_input_is_not_the_pipe_that_it_waits_on():
    """On Windows, a read that waits there would stall every import of a library that looks at it."""

    @dataclass
    class Scenario:
        pass

    @dataclass
    class Job:
        scenario: Scenario

        def run(self):
            return Outcome({"is_pipe": stat.S_ISFIFO(os.fstat(0).st_mode)}, {}, None)

    assert transport.run_in_child(transport.pack(Job(Scenario()))).figures == {"is_pipe": False}


def test_no_more_workers_are_started_than_the_system_allows(monkeypatch, caplog):
    monkeypatch.setattr(executors, "_MOST_WORKERS", 1)
    with executors.process_pool(3) as pool:
        processes = {job.result() for job in [pool.submit(os.getpid) for _ in range(6)]}
    assert len(processes) == 1
    assert "allows 1 workers, not 3" in caplog.text
