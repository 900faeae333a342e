"""A problem for all values of its parameters. They are one vector, θ = [1; parameters; the last control]."""

from collections.abc import Callable
from typing import TypeVar

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.errors import ModelError
from lqdsl.form.standard import StandardForm
from lqdsl.problem import Problem, _reductions
from lqdsl.reductions.widening import Widening

Part = TypeVar("Part")

_FAR = 2.0**100  # a step of this size drowns the constant term, so a difference loses no digits
_SAME = 1e-12  # of the terms of an entry


class UnsuitedError(Exception):
    """The problem does not fit one prepared program. The message says why."""


class Family:
    """The standard forms of one held problem.

    Attributes:
        inputs: The names of the system's inputs.
        places: The entries of θ that each parameter has, by name.
        declared: θ for the declared values.
        generic: θ for values with no coincidences among them.
    """

    def __init__(self, problem: Problem, *, continuing: bool) -> None:
        """If ``continuing``, θ ends with the control last applied, from which the plans go on."""
        self._template, slots, form = problem._template, problem._template.slots, problem.standard_form()
        assert form.hold is not None
        self.hold, self.inputs, self._continuing = form.hold, own_inputs(form), continuing
        ends = np.cumsum([1, *(slot.value.size for slot in slots)]).tolist()
        self.places = {slot.name: slice(*ends[index : index + 2]) for index, slot in enumerate(slots)}
        values = [slot.value.ravel() for slot in slots]
        self.declared: Floats = np.concatenate([[1.0], *values, np.zeros(len(self.inputs) * continuing)])
        scatter = np.random.default_rng(0).uniform(0.01, 0.02, len(self.declared))
        self.generic: Floats = self.declared + scatter * (1.0 + np.abs(self.declared))
        self.generic[0] = 1.0

    def refuse_crossed_bounds(self, theta: Floats) -> None:
        """Refuse values that put a lower bound above its upper bound."""
        for opposed in self._template.opposed:
            if opposed.bounds.shape[-1] > 1:
                opposed.check(theta[1:])

    def form(self, theta: Floats) -> StandardForm:
        """The form for these values. Bounds that cross are not refused."""
        form = self._template.with_values([theta[place] for place in self.places.values()])
        return continued(form, theta[-len(self.inputs) :] if self._continuing else None)


def own_inputs(form: StandardForm) -> tuple[str, ...]:
    """The inputs that are not rates."""
    return form.inputs[: form.m - len(form.rates)]


def require_first_rates(form: StandardForm) -> None:
    """Refuse the rate of a rate, since the control last applied does not settle it."""
    if deeper := [index for index in form.rates if index >= len(own_inputs(form))]:
        raise ModelError(
            f"a loop cannot carry rate({form.inputs[deeper[0]]}) from one plan to the next. Make that input a "
            "state of the system, with its rate as the input"
        )


def remembers(form: StandardForm) -> bool:
    """Whether a plan depends on the control last applied."""
    return bool(form.rates) or (form.hold is not None and form.hold.order == 1)


def continued(form: StandardForm, previous: Floats | None) -> StandardForm:
    """The form that goes on from the control last applied. Under order 1, every input gets a rate for that."""
    if form.hold is not None and form.hold.order == 1:
        plain = [index for index in range(len(own_inputs(form))) if index not in form.rates]
        wide = Widening(form, inputs=[f"rate({form.inputs[index]})" for index in plain])
        form, gap = wide.form([]), ((0, 0), (0, len(plain)))
        form = attrs.evolve(
            form,
            points=tuple(
                point if point.controls is None else attrs.evolve(point, controls=np.pad(point.controls, gap))
                for point in form.points
            ),
            rates=(*form.rates, *plain),
            singular_times=(0.0,) if plain else form.singular_times,
            fuels={term: wide.path(fuel) for term, fuel in form.fuels.items()},
            linear_terms={term: wide.series(part) for term, part in form.linear_terms.items()},
        )
    return form if previous is None else attrs.evolve(form, previous=previous)


@attrs.frozen(eq=False)
class Probes:
    """The reduced forms from which the dependence of their constant terms on θ is read.

    Attributes:
        generic: The form at ``theta``, which has every break that any of them has.
        axes: The form at θ = [1; 0], and then those far along each further axis.
    """

    theta: Floats
    generic: StandardForm
    axes: tuple[StandardForm, ...]

    @classmethod
    def of(cls, family: Family) -> "Probes":
        """Reduce the family's forms."""
        points = _FAR * np.eye(len(family.generic))
        points[:, 0] = 1.0
        generic, *axes = (_reductions().apply(family.form(theta)) for theta in (family.generic, *points))
        if any(_outline(form) != _outline(generic) for form in axes):
            raise UnsuitedError("its parameters change the shape of its constraints")
        return cls(family.generic, generic, tuple(axes))

    def rows(self, pick: Callable[[StandardForm], Part], evaluate: Callable[[Part], Floats]) -> Floats:
        """Rows on [variables; 1] of one part of the form, as rows on [variables; θ].

        Raises:
            UnsuitedError: If the parameters enter that part other than by adding to its constant.
        """
        base, size = pick(self.axes[0]), len(self.theta)
        found = evaluate(base)
        rows = np.concatenate([found, np.zeros((*found.shape[:-1], size - 1))], axis=-1)
        if pick(self.generic) is base:
            return rows
        for index, form in enumerate(self.axes[1:], start=1 - size):
            rows[..., index] = (evaluate(pick(form))[..., -1] - found[..., -1]) / _FAR
        expected, terms = (
            np.concatenate([part[..., :-size], part[..., -size:] @ theta[:, None]], axis=-1)
            for part, theta in ((rows, self.theta), (np.abs(rows), np.abs(self.theta)))
        )
        largest = terms.reshape(-1, terms.shape[-1]).max(axis=0, initial=0.0)
        if not (np.abs(evaluate(pick(self.generic)) - expected) <= _SAME * largest).all():
            raise UnsuitedError("its parameters do more than add to its constant terms")
        return rows

    def fixed(self, pick: Callable[[StandardForm], Part], evaluate: Callable[[Part], Floats]) -> Floats:
        """Numbers that must be the same for every θ."""
        rows, size = self.rows(pick, evaluate), len(self.theta)
        if rows[..., rows.shape[-1] - size + 1 :].any():
            raise UnsuitedError("its parameters change its dynamics or its weights")
        return rows[..., : rows.shape[-1] - size + 1]


def _outline(form: StandardForm) -> tuple[object, ...]:
    paths = [(path.name, path.window, path.rows.shape, path.cone, path.penalty) for path in form.paths]
    points = [(point.name, point.times.tolist(), len(point.offset), point.sense) for point in form.points]
    return form.n, form.m, paths, points, len(form.squares), [cost.time for cost in form.point_costs]
