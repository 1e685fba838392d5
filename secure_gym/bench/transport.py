"""Sending a cell to another process, and running it there."""

import os
import pickle
import subprocess
import sys
import threading

import cloudpickle

from .cell import Job, Outcome, run_cell

# SB3 seeds global generators, so two cells in one process would disturb each other.
_ONE_AT_A_TIME = threading.Lock()
_CHILD_PROGRAM = "import sys; sys.path[:] = sys.argv[1:]; from secure_gym.bench.transport import serve; serve()"


def pack(cell: Job) -> bytes | Outcome:
    """The cell as bytes, or its failure if it holds something that cannot be pickled."""
    try:
        return bytes(cloudpickle.dumps(cell))
    except Exception as error:  # a user's object may raise anything
        return Outcome.failure(f"it cannot be sent to another process (try one worker): {error}")


def run_packed(packed: bytes) -> Outcome:
    """Run a packed cell in this process."""
    with _ONE_AT_A_TIME:
        try:
            cell = pickle.loads(packed)
        except Exception as error:  # unpickling imports the user's modules
            return Outcome.failure(f"the worker cannot load it: {type(error).__name__}: {error}")
        return run_cell(cell)


def run_in_child(packed: bytes) -> Outcome:
    """Run a packed cell in a new process, which imports users' modules afresh and whose death harms no other cell.

    Dask's workers are daemons, which `multiprocessing` forbids to have children.
    """
    command = [sys.executable, "-c", _CHILD_PROGRAM, *sys.path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
        assert child.stdin is not None and child.stdout is not None
        try:
            pickle.dump(packed, child.stdin)
            child.stdin.flush()
            outcome: Outcome = pickle.load(child.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            return Outcome.failure(f"its process died with status {child.wait()}")
    return outcome


def serve() -> None:
    """The child's side of `run_in_child`."""
    reply = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # what a user's code prints must not garble the reply
    # On Windows, loading a library such as SciPy's touches standard input, and would wait for the read below to end.
    request = os.fdopen(os.dup(sys.stdin.fileno()), "rb")
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), sys.stdin.fileno())
    packed = pickle.load(request)

    def end_with_parent() -> None:
        os.read(request.fileno(), 1)  # returns when the parent closes the pipe, or dies
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    pickle.dump(run_packed(packed), reply)
    reply.flush()
