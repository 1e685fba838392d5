"""What every reader of a matrix file returns."""

from typing import NamedTuple

MAX_ENTRIES = 2**16  # far more than any matrix of a plant has; larger variables are never unpacked
MAX_DEPTH = 8  # of structs within structs


class Unread(NamedTuple):
    """A variable that was left unread. That is an error only if it is needed."""

    what: str


TOO_LARGE = Unread(f"larger than the limit of {MAX_ENTRIES} entries")
NOT_NUMERIC = Unread("not a numeric array")
MATLAB_OBJECT = Unread("a MATLAB object; for a model, save the result of [A, B] = ssdata(sys) and its Ts")

Variables = dict[str, object]  # by name; the field of a struct is "sys.A"
