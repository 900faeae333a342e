"""The times at which users read a result."""

from typing import Any

import numpy as np

from lqdsl.arrays import Floats
from lqdsl.errors import ModelError
from lqdsl.form.standard import TIME_RESOLUTION
from lqdsl.model.data.horizon import END


def checked_times(times: Any, horizon: float, what: str) -> Floats:
    """The user's time or times as an array, once they are known to lie in [0, horizon]."""
    try:
        given = np.asarray(horizon if times is END else times)
        if given.dtype.kind not in "iufO":
            raise TypeError
        array = given.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise ModelError(f"{what}: a time must be a real number or an array of them, not {times!r}") from None
    relative = float(np.finfo(given.dtype).eps) if given.dtype.kind == "f" else 0.0
    slack = max(TIME_RESOLUTION, relative) * (horizon if np.isfinite(horizon) else 1.0)
    outside = ~(np.isfinite(array) & (array >= -slack) & (array <= horizon + slack))
    if outside.any():
        raise ModelError(
            f"{what}: t = {array[outside].flat[0]:.12g} is outside the horizon [0, {horizon:.12g}]"
        )
    return np.asarray(np.clip(array, 0.0, horizon))
