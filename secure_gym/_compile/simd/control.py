"""Loops and shortcuts that are taken when the machine code runs."""

from collections.abc import Callable, Sequence

from .listing import BOOL, FLOAT, WIDTH, Listing, vector
from .values import Number, Value, common_kind, select, spell


def only_if(condition: Value, compute: Callable[[], Sequence[Number]], otherwise: Sequence[Number]) -> list[Value]:
    """`select` for numbers that are costly and seldom needed: they are not computed unless some nearby row asks."""
    listing = condition.listing
    before = listing.block
    needed = listing.name()
    after = listing.name()
    kinds = [common_kind(number) for number in otherwise]
    defaults = [spell(listing, number, kind) for number, kind in zip(otherwise, kinds)]
    anywhere = listing.call(BOOL, f"llvm.vector.reduce.or.v{WIDTH}i1", vector(BOOL), condition.name)
    listing.do(f"br i1 {anywhere}, label %{needed}, label %{after}")

    listing.begin(needed)
    chosen = [select(condition, new, old) for new, old in zip(compute(), otherwise, strict=True)]
    last = listing.block
    listing.do(f"br label %{after}")

    listing.begin(after)
    return [
        Value(listing, kind, listing.let(f"phi {vector(kind)} [{default}, %{before}], [{new.name}, %{last}]"))
        for kind, default, new in zip(kinds, defaults, chosen)
    ]


def repeat(
    listing: Listing, count: int, step: Callable[[list[Number]], Sequence[Number]], start: Sequence[Number]
) -> list[Number]:
    """Apply `step` to a list of floats `count` times, at least once. Its code is written only once."""
    if count == 1:
        return list(step(list(start)))
    before = listing.block
    body = listing.name()
    after = listing.name()
    firsts = [spell(listing, number, FLOAT) for number in start]
    listing.do(f"br label %{body}")

    listing.begin(body)
    done = f"%{listing.name()}"
    counter = listing.do(f"{done} = phi i64 [0, %{before}]")
    carried = [Value(listing, FLOAT, f"%{listing.name()}") for _ in start]
    places = [listing.do(f"{x.name} = phi {vector(FLOAT)} [{first}, %{before}]") for x, first in zip(carried, firsts)]
    results = [spell(listing, number, FLOAT) for number in step(carried)]
    following = listing.let(f"add i64 {done}, 1")
    for place, result in zip([counter, *places], [following, *results], strict=True):
        listing.extend(place, f", [{result}, %{listing.block}]")
    listing.do(f"br i1 {listing.let(f'icmp slt i64 {following}, {count}')}, label %{body}, label %{after}")

    listing.begin(after)
    return [Value(listing, FLOAT, result) for result in results]
