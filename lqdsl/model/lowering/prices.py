"""Parameters that only multiply linear terms of the running cost. A controller takes them as one more vector."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from lqdsl.arrays import Floats
from lqdsl.model.data.settling import Settler
from lqdsl.model.data.signals import Sampler, Signal
from lqdsl.model.declarations.cost import Cost
from lqdsl.model.declarations.system import System
from lqdsl.model.declarations.terms import Written
from lqdsl.model.expressions.affine import Affine
from lqdsl.model.lowering.context import Context


@attrs.frozen(eq=False)
class Prices:
    """Rows of the running cost on ``[x; u; ...]`` that are affine in some parameters, and polynomial in time."""

    data: Signal

    def rows(self, values: Mapping[str, Floats], times: Floats) -> Floats:
        """Shape (times, columns)."""
        return Sampler()(Settler(None, values)(self.data), times)


def prices_of(
    system: System, horizon: float, cost: Cost, others: Sequence[Any], added: set[str]
) -> Prices | None:
    """Those of the parameters that neither the other declarations use, nor are among the ``added`` ones."""
    terms, rests = list(cost._terms()), []
    for place, term in enumerate(terms):
        if isinstance(term, Written) and term.time is None and (rest := term.expression.rest) is not None:
            terms[place] = attrs.evolve(term, expression=attrs.evolve(term.expression, rest=None))
            rests += [(rest, rest.data)] if isinstance(rest.data, Signal) and rest.data.parameters else []
    if not rests:
        return None
    (elsewhere := Settler(None))((system, tuple(terms), tuple(others)))
    taken = added | {slot.name for slot in elsewhere.factors}
    data = Context(system, horizon, (cost, others)).columns(
        functools.reduce(Affine.plus, (r for r, _ in rests))
    )
    fits = (
        isinstance(data, Signal)
        and data.order == 1
        and data.degree is not None
        and not data.parameters & taken
    )
    return Prices(data) if fits and isinstance(data, Signal) else None
