"""Names for the array types, and what every user of them must agree on."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]

BATCH = 2_000_000  # floats that one vectorised step may gather
# A number is zero to rounding if it is at most this share of the terms that were summed to get it.
ROUNDING = 256 * float(np.finfo(float).eps)
