"""Keeping an edge's writes within `--write-budget`, by admitting only the largest gains.

This is a token bucket with a shadow price. An edge earns credit with time or with its misses, and
admits nothing while it has none. A video must also outrank what it displaces by the price. That
rises with each write and falls as credit comes in, so it settles where the budget is just spent and
the bucket is half full. Amounts are in the unit of the capacity.

Under --min-uses the amounts are real writes, and the price is the hits that a write must gain.
"""

import math

from operators.edges.tables import Edge, EdgeRules, is_selective
from operators.model.compiled import inlined
from operators.model.kernels import kernel
from operators.stream.schedule import DAY, HOUR

SAVED_SECONDS = 6 * HOUR  # credit is kept for about this long
STEEPNESS = 2.0  # writing all the savings at once multiplies the price by e to this power
LEAST_PRICE = 0.002  # as a share of the weakest priority, since a price of 0 could never rise
# Under --min-uses: the least and the most gain that a write needs, with or without a budget.
LEAST_GAIN, MOST_GAIN = 0.3, 100.0
STAY = 0.36  # of a turnover: how long a part is expected to outrank the cut-off as it does now
# Filling the disk is free, but not all at once, or it would fill with the first videos to come. So
# writes are charged only this share until one capacity has been spared.
FILLING_SHARE = 1 / 3


@inlined
def note_miss(rules: EdgeRules, edge: Edge, amount: int, now: float) -> None:
    if not rules.has_budget:
        return
    seconds, edge.earned_at = now - edge.earned_at, now
    earned = rules.share_of_misses * amount
    if seconds < math.inf:
        earned += rules.drive_writes * edge.capacity * min(seconds, SAVED_SECONDS) / DAY
    edge.earnings = edge.earnings * kernel(1 / SAVED_SECONDS, seconds) + earned
    edge.write_credit = min(edge.write_credit + earned, edge.earnings)
    if edge.write_credit > 0:
        _move_price(edge, -earned * 2 * edge.write_credit / edge.earnings)


@inlined
def note_write(rules: EdgeRules, edge: Edge, amount: int) -> None:
    """Count what is admitted. A negative amount takes an admission back."""
    if _is_filling(edge):
        amount = int(amount * FILLING_SHARE)
    if rules.has_budget:
        if edge.write_credit > 0:  # in debt, what held videos write says nothing of the price
            _move_price(edge, amount)
        edge.write_credit -= amount
        if is_selective(edge):  # a debt for writes that were past stopping must not last for days
            edge.write_credit = max(edge.write_credit, -edge.earnings)


@inlined
def price(edge: Edge, weakest: float) -> float:
    edge.write_price = max(edge.write_price, LEAST_PRICE * weakest)
    return edge.write_price


@inlined
def note_unwanted_write(rules: EdgeRules, edge: Edge, amount: int) -> None:
    """Under --min-uses, count what the cache has stored by its own count of uses."""
    if not _is_filling(edge):
        note_write(rules, edge, amount)


@inlined
def gain(edge: Edge, rate: float, priority: float) -> float:
    """Return the hits that storing a part gains over those of what it displaces.

    It is to get `rate` requests per hour, which give it `priority`.
    """
    if priority <= edge.cutoff:
        return 0.0
    return rate * (1 - edge.cutoff / priority) * STAY * edge.turnover


@inlined
def required_gain(rules: EdgeRules, edge: Edge) -> float:
    edge.write_price = min(max(edge.write_price, LEAST_GAIN), MOST_GAIN)
    return math.inf if rules.has_budget and edge.write_credit < 0 else edge.write_price


@inlined
def can_pay(edge: Edge, amount: int) -> bool:
    """Ask for a write that is worth its price. A refusal shows that the price is too low."""
    if edge.write_credit <= 0 < edge.earnings:
        _move_price(edge, amount)
    return edge.write_credit > 0


@inlined
def _is_filling(edge: Edge) -> bool:
    return is_selective(edge) and edge.written_by_tick * (1 - FILLING_SHARE) < edge.capacity


@inlined
def _move_price(edge: Edge, amount: float) -> None:
    edge.write_price *= math.exp(min(max(STEEPNESS * amount / max(edge.earnings, 1), -1.0), 1.0))
