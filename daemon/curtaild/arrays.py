"""Names for the kinds of numpy array in use, and what all their users need."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# For the reader. numpy's own annotations lose the element type in most expressions, so it is not checked.
Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Bools: TypeAlias = NDArray[Any]
Records: TypeAlias = NDArray[Any]

# In place of a strategy's index: the customer is not called. Where an axis has an entry for "off", it is the last,
# so OFF indexes that and `:OFF` the strategies.
OFF = -1


def distinct(numbers: Ints) -> Ints:
    """Of customers' numbers, in order. For many, this is ten times as fast as `np.unique`."""
    return np.flatnonzero(np.bincount(numbers))
