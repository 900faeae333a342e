"""A step whose model, weights or normals are not those of the controller's record."""

import logging
from time import perf_counter
from typing import Any

import numpy as np

from lqdsl.arrays import Floats
from lqdsl.conic.discovery import dense_backend
from lqdsl.control.condensed import Condensed, suits
from lqdsl.control.family import form_at, refuse_crossed_bounds
from lqdsl.control.plans import solution_of
from lqdsl.control.steps import StepOptions
from lqdsl.errors import ModelError
from lqdsl.model.lowering.binding import Template
from lqdsl.results.findings import Statistics
from lqdsl.results.solution import Solution

log = logging.getLogger("lqdsl")


class StepFactors:
    """Values that are new get a plan without a record. Those that come twice in a row are worth one.

    Attributes:
        names: The parameters that multiply, but are no prices.
    """

    def __init__(self, template: Template, options: StepOptions) -> None:
        self.names = [slot.name for slot in template.factors if slot not in template.priced]
        self._options, self._last, self._new = options, template, False
        backend = options.backend or (dense_backend() if self.names else None)
        self._condensed = None if backend is None else Condensed(backend)

    def template(self, recorded: Template, values: dict[str, Any]) -> Template:
        """The template for a step's values: the one of the record, if they are its own."""
        flat = recorded.flat_factors({name: values[name] for name in self.names if name in values})
        if recorded.has_factors(flat):
            self._last = recorded
            return recorded
        if self._options.robust:
            names = ", ".join(map(repr, self.names))
            raise ModelError(
                f"Parameter {names} multiplies, so a tube or a terminal set needs its declared value"
            )
        template = self._last.with_factors(flat)
        self._last, self._new = template, template is not self._last
        return template

    def plan(self, theta: Floats) -> Solution | None:
        """A guaranteed plan for the last template, or ``None`` if it needs a record."""
        began, condensed, places = perf_counter(), self._condensed, self._options.places
        if condensed is None or not self._new or not suits(self._last.form):
            return None
        refuse_crossed_bounds(self._last, theta)
        form = form_at(self._last, places, theta, continuing=False)
        with np.errstate(all="ignore"):
            curve = condensed.plan(form, theta[places.start])
        if curve is not None:
            seconds = perf_counter() - began
            statistics = Statistics(condensed.variables, condensed.rows, 0.0, min(condensed.seconds, seconds))
            plan = solution_of(form, curve, curve.breaks, condensed.backend.name, statistics, seconds)
            if plan.guaranteed:
                return plan
        attempt = "a record for these values"
        log.info("condensing gave no safe plan; trying: %s", attempt, extra={"attempt": attempt})
        return None
