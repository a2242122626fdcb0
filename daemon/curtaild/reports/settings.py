"""The `[payments]` table."""

from pydantic import Field

from curtaild.parsing.settings import Settings


class Payments(Settings):
    rate_per_kwh: float | None = Field(None, ge=0, le=1e9)
    """For customers with no `rate_per_kwh` of their own. With neither, a statement leaves the payment empty."""
    currency: str = Field("", max_length=10)
    """For display, such as USD."""
    decimals: int = Field(2, ge=0, le=4)
    """Each payment is rounded to so many."""
