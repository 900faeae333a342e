"""What the export covers. Anything else is refused by name, a field that is added to the record later included."""

from typing import Any

import attrs
import numpy as np

from lqdsl.errors import ModelError
from lqdsl.form.record import ControllerRecord
from lqdsl.model.lowering.binding import Template

# The fields that the export reads, refuses, or is known not to need.
KNOWN = {
    "StandardForm": "states inputs horizon dynamics squares linear point_costs smooth_costs points paths tail sampled "
    "linear_terms outputs parameters hold fuels peaks integrals variables rates previous free jumps scheduled calendar "
    "singular_times origin regions tail_in_cost epigraphs disturbances feedback sensor",
    "ControllerRecord": "places stages conditions policy first_policy feedback terminal observer offset "
    "recursively_feasible",
    "Places": "declared parameters start memory fade nudge",
    "Stages": "times breaks periods shapes flows states controls memory",
    "Conditions": "rows doubts sizes groups stages equal penalties shares times limits names added lasting exact "
    "repeated retreats",
    "Policy": "free start_gain start_root gains roots hessians slopes optimal pulls",
    "TerminalSet": "steady loop box normals sources ahead",
    "Observer": "rows gain direct errors surprises decay",
    "OffsetObserver": "flow gain target",
}


def unknown_fields(item: Any) -> list[str]:
    """Those of this record and of its parts that the export does not know, and that differ from their defaults."""
    kind, found = type(item).__name__, []
    for field in attrs.fields(type(item)):
        value, default = getattr(item, field.name), field.default
        if field.name not in KNOWN.get(kind, "").split():
            default = default.factory() if hasattr(default, "factory") else default
            if not (value is default or (type(value) is type(default) and np.array_equal(value, default))):
                found.append(f"{kind}.{field.name}")
        elif kind == "ControllerRecord" and attrs.has(type(value)):
            found += unknown_fields(value)
    return found


def require_covered(template: Template, record: ControllerRecord | None) -> ControllerRecord:
    """The record, once it is known to hold the whole problem in a form that the C solves."""
    form = template.form
    linear = "C has linear limits only"
    faults = [f"KeepOut {region.name!r}: {linear}" for region in form.regions]
    faults += [
        f"Parameter {slot.name!r}, which stands in a matrix or a weight: the tables in C are constant"
        for slot in template.factors
        if slot not in template.priced
    ]
    faults += ["Cost.smooth: C has quadratic and linear costs only"] * bool(form.smooth_costs)
    several = "which involves several periods"
    faults += [f"IntegralConstraint {each.limit.name!r}, {several}" for each in form.integrals]
    if record is not None:
        own = record.conditions
        faults += [
            f"the norm in {name!r}: {linear}, so use a box or a polygon"
            for name in own.names[own.sizes > 1][:1]
        ]
        faults += [f"{name!r}, {several}" for name in own.names[own.stages < 0][:1]]
        faults += [
            f"the equality {name!r}, which no rounded plan meets exactly: give it a band, or use terminal_set=True"
            for name in own.names[own.equal][:1]
        ]
        faults += [
            f"what the controller keeps in {name}" for item in (form, record) for name in unknown_fields(item)
        ]
        if not (record.policy.optimal and record.first_policy.optimal):
            faults.append(
                "a cost that is not strictly convex, or that leaves an unstable mode out: add a small quadratic "
                "weight on each input and Variable and on that mode, and use no peak"
            )
    if faults:
        raise ModelError(f"the export does not cover {faults[0]}")
    if record is None:
        raise ModelError(
            "the export does not cover a problem that needs a full solve at each step; the log says why it does"
        )
    return record
