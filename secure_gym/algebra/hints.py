"""For what people bring from other languages, the spelling that works here."""

from collections.abc import Collection, Sequence

from .._support import brief, suggest

_SWITCH = "write a switch as where(condition, a, b)"
_TIME = (
    'time is no variable: add a state t with t = "1" under [dynamics]. For a periodic signal, add a `periodic` state '
    'with phase = "omega" and write sin(phase). If only its size is known, make it a `disturbance`'
)
_NOISE = "give the bound of a random term as `disturbance`"
_WRAP = "there is no remainder; to wrap an angle, list it in `periodic`"
_NEGATION = "there is no `not`; turn the comparison round"
_POWER = "write powers with ^"
_SCALARS = "there are no vectors or matrices; give each state and input a name of its own"


def _table(*entries: tuple[str, str]) -> dict[str, str]:
    return {word: hint for words, hint in entries for word in words.split()}


# A name that merely looks like a function's is never suggested.
_FUNCTIONS = _table(
    *((f"arc{name}", f"write a{name}") for name in ("sin", "cos", "tan", "tan2")),
    ("ln", "write log"),
    ("fabs", "write abs"),
    ("sgn", "write sign"),
    ("minimum fmin", "write min"),
    ("maximum fmax", "write max"),
    ("clamp sat saturate", "write clip"),
    ("norm", "write hypot"),
    ("pow power square", _POWER),
    ("relu", "write max(a, 0)"),
    ("sigmoid expit", "write 1/(1 + exp(-a))"),
    ("log10", "write log(a)/log(10)"),
    ("log2", "write log(a)/log(2)"),
    ("sec", "write 1/cos(a)"),
    ("csc", "write 1/sin(a)"),
    ("cot", "write cos(a)/sin(a)"),
    ("radians deg2rad", "write a*pi/180"),
    ("degrees rad2deg", "write a*180/pi"),
    ("heaviside step", "write where(a >= 0, 1, 0)"),
    ("if iif ifelse if_else piecewise select cond", _SWITCH),
    ("rand randn random normal uniform", _NOISE),
    ("mod fmod rem remainder wrap", _WRAP),
    ("not", _NEGATION),
    ("dot cross matmul", _SCALARS),
    ("diff der", "write a derivative as its own entry of [dynamics], or as a further state"),
)
_NAMES = _table(
    ("t time", _TIME),
    ("if", _SWITCH),
    ("not", _NEGATION),
    ("e E", "write Euler's number as exp(1)"),
    ("Inf infinity Infinity oo", "write inf"),
    ("dt", "only a model with discrete = true may use dt"),
    ("noise rand randn", _NOISE),
)
# Where an operator or a closing bracket is due.
_AFTER_A_VALUE = _table(
    ("if else ?", _SWITCH),
    ("< > <= >= == != and or", "a comparison is no number: outside `safe`, write where(condition, a, b)"),
    ("& AND ∧", "write and"),
    ("| OR \u2228", "write or"),
    ("%", _WRAP),
    ("[ @", _SCALARS),
    ("=", "give only the right-hand side"),
    ("'", "name a derivative as a state of its own"),
    ("° deg", "angles are in radians: write a*pi/180"),
)
# Where a value is due.
_FOR_A_VALUE = _table(
    ("|", "write abs(a)"),
    ("! ~", _NEGATION),
    ("[ {", "write round brackets"),
    ("\\", "write plain text, not LaTeX"),
    ("√", "write sqrt(a)"),
    ("∞", "write inf"),
)
_LIBRARIES = ("np", "numpy", "math", "sp", "sympy", "jnp", "torch", "ca", "casadi")


def misplaced(ahead: Sequence[str], is_factor: bool) -> str:
    """The end of the complaint about the first of these tokens, which follows a value."""
    if list(ahead) == ["(", "t", ")"]:
        return "; leave out (t)"
    hint = "write products with *" if is_factor else _AFTER_A_VALUE.get(ahead[0])
    return f"; {hint}" if hint else ""


def opening(token: str) -> str:
    """The end of the complaint about a token with which no value begins."""
    return f"; {_FOR_A_VALUE[token]}" if token in _FOR_A_VALUE else ""


def unknown(word: str, following: str, names: Collection[str], functions: Collection[str]) -> str:
    """The complaint about a word that is neither a name nor a call of a known function."""
    if following == "(":
        same = word.lower()
        hint = f"write {same}" if same in functions else _FUNCTIONS.get(same)
        return f"unknown function {brief(word)}; {hint or 'the functions are ' + ', '.join(functions)}"
    if word in functions:
        return f"{word} is a function; write {word}(...)"
    if word in _LIBRARIES and following == ".":
        return f"unknown name {word!r}; leave out the prefix '{word}.'"
    return f"unknown name {brief(word)}; {_NAMES.get(word) or suggest(word, names)}"
