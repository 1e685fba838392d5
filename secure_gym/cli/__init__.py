"""The secure-gym command. Exit status: 0 success or proved, 1 refuted, undecided or nothing found, 2 bad input."""

import contextlib
import json
import os
import sys
from collections.abc import Sequence

from ..errors import InputError, MissingExtraError, SecureGymError, UnprovedError
from .arguments import build_parser
from .output import Outcome


def main(argv: Sequence[str] | None = None) -> int:
    args = build_parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):  # a console that lacks Greek letters must not lose the result
        sys.stdout.reconfigure(errors="backslashreplace")
    if ":" in str(getattr(args, "shields", getattr(args, "shield", ""))):
        sys.path.append(os.getcwd())  # module:Class may be a file in this folder
    try:
        with contextlib.redirect_stdout(sys.stderr):  # whatever a user's shield prints is not a result
            outcome = args.run(args)
    except KeyboardInterrupt:
        print("secure-gym: interrupted", file=sys.stderr)
        return 130
    except (SecureGymError, OSError, MemoryError) as error:
        bad_input = isinstance(error, InputError | MissingExtraError | OSError | MemoryError)
        print(f"secure-gym: {error}", file=sys.stderr)
        outcome = Outcome({"error": str(error)}, "", 2 if bad_input and not isinstance(error, UnprovedError) else 1)
    with contextlib.suppress(BrokenPipeError):
        if args.json or outcome.text:
            print(json.dumps(outcome.data, allow_nan=False) if args.json else outcome.text, flush=True)
    return outcome.status
