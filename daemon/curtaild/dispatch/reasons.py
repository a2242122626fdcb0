"""The sentences that explain a plan."""

import math

from curtaild.arrays import OFF
from curtaild.dispatch.planner import Review
from curtaild.dispatch.portfolio import Portfolio
from curtaild.programme.words import counted, kw

NO_CHANGE = "; no change is needed."


def explain_change(portfolio: Portfolio, review: Review, *, first: bool) -> str:
    before, after = review.before, review.after
    added, released = (int(((before == OFF) & (after != OFF)).sum()), int(((before != OFF) & (after == OFF)).sum()))
    switched = int((before != after).sum()) - added - released
    if first:
        return f"Called {counted(added)} for a target of {kw(review.target_kw)}."
    moves = [
        f"{verb} {counted(count)}"
        for verb, count in (("called", added), ("changed the strategy of", switched), ("released", released))
        if count
    ]
    done = ", ".join(moves[:-1]) + " and " + moves[-1] if len(moves) > 1 else moves[0]
    cause, heading_kw, target_kw = "", review.heading_kw, review.heading_target_kw
    if len(review.failing) and heading_kw < target_kw:
        more = f" and {len(review.failing) - 1:,} more are" if len(review.failing) > 1 else " is"
        cause = f" ({portfolio.fleet.ids.names[review.failing[0]]}{more} not responding)"
    return f"Delivery was heading for {kw(heading_kw)} against {kw(target_kw)}{cause}, so {done}."


def explain_standing(review: Review) -> str:
    """For a running event whose plan stays as it is, or falls short."""
    if review.shortfall_kw:
        missing = "Over the limit by" if review.cap else "Short by"
        return f"{missing} {kw(review.shortfall_kw)}: {review.cause}."
    if review.cap is None:
        expected = f"Expecting {kw(review.expected_kw)} against {kw(review.target_kw)}"
    elif math.isinf(review.cap.limit_kw):
        expected = "There is no limit at present"
    else:
        expected = f"Expecting a load of {kw(review.cap.load_kw)} against a limit of {kw(review.cap.limit_kw)}"
    return f"{expected}: {review.cause}." if review.cause else expected + NO_CHANGE
