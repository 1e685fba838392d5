"""The filter of barrier functions in C: `accept.step` with its chooser, and the tape written out as formulas."""

from ...algebra import expr as e
from ...algebra.tape import run
from ...errors import InputError
from ...model.region import Region
from ...solvers.projection import workspace
from ..choice import NO_PROPOSALS
from ..porting import Code, Target
from . import accept
from .choose import nearest


def step(target: Target, test: accept.RowFilter, *batch: Code) -> Code:
    """See `Port`."""
    if test.barrier is not None:
        raise InputError(
            "rounding may change these barrier functions by more than the proof allows, so the shield decides in "
            "rational arithmetic whether a state is in the set, which the C cannot do"
        )
    states, inputs, _, verdicts = batch
    problem = test.problem
    n = test.plant.n
    _, rows, spare = accept.new_scratch(problem, 1)
    work = workspace(len(rows), len(problem.secure))
    scratch = (
        target.working("r", n + len(test.outputs), None),
        target.working_like("rows", rows),
        target.working_like("spare", spare),
    )
    aids = (
        NO_PROPOSALS,
        target.working("target", len(problem.secure)),
        None if work is None else target.working_like("work", work),
    )
    about = "The surfaces of the set, the proof's own input, and then the rows of the test, at the state x (Lemma 5)."
    evaluate = target.formula("barrier_test", about, test.outputs)
    instead = {run: lambda code, r, width: evaluate(r, r[n:])}
    return target.call(accept.step, problem, scratch, nearest, aids, states, inputs, verdicts, instead=instead)


def level(target: Target, region: Region, state: Code, result: Code) -> Code:
    """See `Port`. The entry level allows for the rounding of these very expressions (Lemma 12)."""
    about = "The largest surface at the state x: -1 at the centre of the set, and 0 on its edge."
    return target.formula("level_of", about, [e.maximum(*region.scaled)])(state, result)
