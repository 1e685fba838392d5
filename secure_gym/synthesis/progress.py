"""The progress bar of long searches, on standard error."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from tqdm.auto import tqdm

Meter: TypeAlias = "tqdm"


def bar(title: str, show: bool | None, total: int | None = None, unit: str = "step") -> Meter:
    """With `show` None, the bar appears only on a terminal."""
    from tqdm.auto import tqdm

    hidden = None if show is None else not show
    return tqdm(desc=title, total=total, unit=f" {unit}", disable=hidden, leave=False, mininterval=0.5)
