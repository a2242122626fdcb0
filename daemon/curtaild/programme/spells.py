"""A spell is one customer under one curtail command."""

import numpy as np

from curtaild.arrays import Ints, Records

SPELL = np.dtype(
    [
        ("customer", "<i4"),
        ("strategy", "<i4"),
        ("told", "<i8"),
        ("start", "<i8"),
        ("end", "<i8"),  # the command's `until`, brought forward by a release
        ("expected_kw", "<f4"),
        ("open", "?"),  # still the customer's latest command
    ]
)


def no_spells() -> Records:
    return np.empty(0, SPELL)


def locate(customers: Ints, spells: Records) -> tuple[Records, Ints]:
    """The spells of the sorted `customers`, and each one's place among them."""
    spells = spells[np.isin(spells["customer"], customers)]
    return spells, np.searchsorted(customers, spells["customer"])
