"""A keep-out as rows of numbers."""

from lqdsl.errors import ModelError
from lqdsl.form.standard import Region
from lqdsl.model.data.checks import naming
from lqdsl.model.declarations.constraints import PathConstraint, title
from lqdsl.model.declarations.regions import KeepOut
from lqdsl.model.lowering.binding import Opposed
from lqdsl.model.lowering.constraints import path_rows
from lqdsl.model.lowering.context import Context


def region_rows(item: KeepOut, name: str, context: Context) -> tuple[Region, list[Opposed]]:
    """The region, and the pairs of its bounds that must not cross."""
    owner = title("KeepOut", name)
    lowered = [
        path_rows(PathConstraint(part, during=item.during), name, context, owner) for part in item._parts
    ]
    parts = tuple(path for path, _ in lowered if path is not None)
    with naming(owner):
        window = context.window(item.during)
        if not parts:
            raise ModelError("all its bounds are infinite, so the region is the whole space")
        for part in parts:
            if part.window != window:
                raise ModelError(
                    "a bound is infinite for a part of the time; give the region a window instead"
                )
            used = part.rows.coefficients[..., context.n : context.n + context.m].any(axis=(0, 1, 2))
            if used.any():
                input_name = context.names.inputs[int(used.argmax())]
                raise ModelError(
                    f"it involves the input {input_name!r}, but a region must lie among the states"
                )
    return Region(name, window, parts), [opposed for _, opposed in lowered if opposed is not None]
