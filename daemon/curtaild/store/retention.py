"""Delete what is old, a little at a time."""

from collections.abc import Iterator

from curtaild.calendar import DAY
from curtaild.dispatch.portfolio import Portfolio
from curtaild.store.records import Store

_POINTS_DAYS = 3  # raw readings, kept so that late ones can be put between them
_DAYS_AT_ONCE = 7


def prune(store: Store, portfolio: Portfolio, readings_days: int) -> Iterator[None]:
    """Each step is short, and is a transaction of its own."""
    calendar, history, now = portfolio.calendar, portfolio.history, portfolio.now
    lookback_days = portfolio.policy.baseline.lookback_days + 3
    kept = sorted(
        (calendar.slot(event.start - lookback_days * DAY), calendar.slot(event.end + DAY))
        for event in portfolio.book.events.values()
        if event.is_open or (event.cached.status.customers_called if event.cached.status else len(event.spells))
    )
    for block in history.blocks:
        with store.writing():
            # Age is counted in days that have readings, so a clock that jumps ahead deletes nothing.
            cutoff = _back_by_days(
                store, block, calendar.slot(now), max(readings_days, lookback_days), calendar.per_day
            )
            points_cutoff = _back_by_days(store, block, calendar.slot(now), _POINTS_DAYS, calendar.per_day)
            if points_cutoff > history.points_kept_from:
                history.points_kept_from = points_cutoff
                store.put("state", "points_kept_from", points_cutoff)
            store.archive.delete_points(block, points_cutoff)
        yield
        slot = 0
        for first, last in [*kept, (cutoff, cutoff)]:
            while slot < (limit := min(first, cutoff)):
                with store.writing():
                    oldest = store.archive.next_slot(block, slot)
                    slot = limit if oldest is None else min(limit, oldest + _DAYS_AT_ONCE * calendar.per_day)
                    if oldest is not None and oldest < slot:
                        store.archive.delete_means(block, range(oldest, slot))
                yield
            slot = max(slot, last)


def _back_by_days(store: Store, block: int, slot: int, days: int, per_day: int) -> int:
    for _ in range(days):
        latest = store.archive.next_slot(block, slot, backwards=True)
        if latest is None:
            return 0
        slot = latest - per_day
    return slot
