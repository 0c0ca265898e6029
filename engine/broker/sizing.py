"""The most that the funds pay for, when costs are not in proportion to size."""

from collections.abc import Callable
from decimal import Decimal

from backtape.engine.money import ONE, ZERO

_MOST_TRIES = 80


def largest_share(free_after: Callable[[Decimal], Decimal], free_after_all: Decimal, tolerance: Decimal) -> Decimal:
    """The share, below 1, that leaves between nothing and `tolerance`. Zero if there is none.

    Costs are nearly a straight line, so secants get there in one or two tries. Halving takes over at a jump, such as
    a minimum fee.
    """
    fits, too_much = ZERO, ONE
    previous, latest = (ZERO, free_after(ZERO)), (ONE, free_after_all)
    if previous[1] <= tolerance:
        return ZERO
    for _ in range(_MOST_TRIES):
        (share_before, free_before), (share, free) = previous, latest
        if free != free_before:
            share -= (free - tolerance / 2) * (share - share_before) / (free - free_before)
        if not fits < share < too_much:
            share = (fits + too_much) / 2
        free = free_after(share)
        if 0 <= free <= tolerance:
            return share
        fits, too_much = (share, too_much) if free > 0 else (fits, share)
        previous, latest = latest, (share, free)
    return fits
