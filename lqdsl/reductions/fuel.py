"""Running costs on absolute values and norms, as soft limits."""

import attrs

from lqdsl.form.standard import StandardForm
from lqdsl.reductions.base import Outcome, Reduction
from lqdsl.reductions.widening import without


class Fuel(Reduction):
    """∫|e| is exactly the penalty of the soft limits e <= 0 and -e <= 0, and ∫‖e‖ that of ‖e‖ <= 0.

    No input is added, so it is as exact under a hold as without one.
    """

    _names: set[str]

    def apply(self, form: StandardForm) -> StandardForm:
        """The form with those limits."""
        if not form.fuels:
            return form
        self._names = {path.name for path in form.fuels.values()}
        return attrs.evolve(form, paths=(*form.paths, *form.fuels.values()), fuels={})

    def invert(self, outcome: Outcome) -> Outcome:
        """They are no constraints of the user's."""
        return without(outcome, self._names)
