"""Why a customer cannot be called."""

from enum import IntEnum

ELIGIBLE = -1


class Ineligibility(IntEnum):
    """The numbers are stored."""

    NOT_ENROLLED = 0
    OTHER_GROUP = 1
    EXCLUDED = 2
    OPTED_OUT = 3
    BUSY = 4
    DAY_LIMIT = 5
    MONTH_LIMIT = 6
    YEAR_LIMIT = 7
    LONGEST_CALL = 8
    UNAVAILABLE = 9
    NOTICE = 10
    REST = 11
    MIN_OFF = 12
    BLACKOUT = 15
    # These two give way when the target needs them, so the planner applies them.
    NON_RESPONDER = 13
    LATER_TIER = 14

    @property
    def words(self) -> str:
        return _WORDS[self]


_WORDS = {
    Ineligibility.NOT_ENROLLED: "not in the customers file",
    Ineligibility.OTHER_GROUP: "not in the event's group",
    Ineligibility.EXCLUDED: "excluded by an operator",
    Ineligibility.OPTED_OUT: "opted out",
    Ineligibility.BUSY: "serving another event",
    Ineligibility.DAY_LIMIT: "at the limit of events a day",
    Ineligibility.MONTH_LIMIT: "at the limit of events a month",
    Ineligibility.YEAR_LIMIT: "at the limit of hours a year",
    Ineligibility.LONGEST_CALL: "at the limit on one call's length",
    Ineligibility.UNAVAILABLE: "outside the available hours",
    Ineligibility.BLACKOUT: "in a blackout",
    Ineligibility.NOTICE: "owed more notice than is left",
    Ineligibility.REST: "resting between events",
    Ineligibility.MIN_OFF: "within the minimum off time",
    Ineligibility.NON_RESPONDER: "rested after not responding",
    Ineligibility.LATER_TIER: "in a later tier",
}
