"""A demand-response dispatcher. The names below are the whole public Python surface."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from curtaild.selection.plan import Plan, select

__version__ = "0.1.0"
__all__ = ["Plan", "__version__", "select"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the command can set numpy's thread count before numpy starts.
    if name in ("Plan", "select"):
        from curtaild.selection import plan

        return getattr(plan, name)
    raise AttributeError(f"module 'curtaild' has no attribute {name!r}")
