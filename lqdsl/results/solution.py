"""The result of a solve."""

import functools
import importlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.errors import ModelError
from lqdsl.model.data.checks import naming
from lqdsl.model.data.signals import Sampler
from lqdsl.model.expressions.affine import Affine
from lqdsl.model.expressions.unknowns import Variable
from lqdsl.results.catalogue import Signals
from lqdsl.results.dates import date_texts, dated_frame, write_dated_csv
from lqdsl.results.files import FilePath, write_json
from lqdsl.results.findings import NO_DUALS, Duals, Multiplier
from lqdsl.results.rates import Rates
from lqdsl.results.record import SolutionRecord
from lqdsl.results.saving import save_solution
from lqdsl.results.summary import html_summary, plain_summary, text_summary
from lqdsl.results.tables import distinct
from lqdsl.results.traces import export_times, last_time, sample_times
from lqdsl.results.values import Evaluator, Scope, is_constant

if TYPE_CHECKING:
    from lqdsl.proof import Proof


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Solution(SolutionRecord):
    """A trajectory, with what was checked about it. All figures are in the user's units.

    Attributes:
        cost: The declared cost of this trajectory, with the penalties of soft constraints.
        lower_bound: On the optimum of the continuous-time problem; ``None`` if the formulation gives none,
            or if a free horizon is only a local best.
        gap: (cost - lower_bound) / max(abs(cost), floor); ``None`` without a lower bound, and for a
            trajectory that is not guaranteed, whose cost bounds nothing.
        faults: Why the trajectory is not guaranteed, in words; empty if it is.
        margins: Each constraint's least slack and its time, by name.
        sampled: The data that are known through samples of Python functions only. If there are any, the
            guarantee and the bounds rest on the approximation of those functions.
        assumptions: What the guarantee and the bounds rest on beyond the checks, in words. Usually empty.
        knots: The cell boundaries.
        states: The names of the states.
        inputs: The names of the inputs.
        formulation: A description of the formulation.
        backend: The name of the backend that solved the last program.
        statistics: Sizes and times.
        history: The rounds of ``Certified``; empty for other formulations.

    Examples:
        >>> solution = problem.solve()
        >>> solution.guaranteed, round(solution.cost, 4)
        (True, 1.5244)
        >>> solution.x(1.0).round(3), solution.value(position + 2 * speed, 1.0).round(3)
        (array([0.5, 0.7]), np.float64(1.9))
    """

    def y(self, t: Any) -> Floats:
        """The outputs ``system.y``: shape (p,) for one time, (len(t), p) for an array."""
        if (outputs := self._internals.outputs) is None:
            raise ModelError("y(t): this solution comes from a file of version 1, which has no outputs")
        values = self._internals.trajectory(self._times(t, "y(t)"))
        if not outputs:
            return values[..., : len(self.states)]
        rows = np.array(list(outputs.values()))
        return np.asarray(values @ rows[:, :-1].T + rows[:, -1])

    def _scope(self) -> Scope:
        internals = self._internals
        chosen = {name: np.array([value]) for name, value in internals.variables.items()}
        known = {**(internals.parameters or {}), **chosen} if chosen else internals.parameters
        rates = Rates(internals.trajectory, self.inputs, internals.hold, internals.first_rates)
        return Scope(self.states, self.inputs, internals.outputs, known, rates, self.calendar)

    def value(self, expression: Any, t: Any = None) -> Any:
        """An expression along the trajectory, with the parameters as they were in the solve.

        Args:
            expression: Affine, an ``abs``, a ``norm`` or a square; a table; or the name of a state, an input
                or an output.
            t: A time or an array of times. Only what is constant, such as a ``Variable`` or ``x.at(1)``, needs none.

        Returns:
            The shape of t, followed by (k,) for a vector.
        """
        internals, scope = self._internals, self._scope()
        if isinstance(expression, str) and expression in internals.variables:
            expression = Variable(expression)
        times = self._times(0.0 if t is None else t, "value(e, t)")
        with naming("value(e, t)"):
            item = expression if isinstance(expression, str) else scope.symbolic(expression)
            if t is None and (isinstance(item, str) or not is_constant(item)):
                raise ModelError(f"{expression!r} changes with time, so give t: a time or an array of times")
            flat = times.ravel() if times.size else np.zeros(1)
            values = internals.trajectory(flat)
            if isinstance(item, str):
                found = values @ scope.row(item)[:-1] + scope.row(item)[-1]
            else:
                found = Evaluator(scope, flat, values, self.x, Sampler(rounded=True))(item)
        return found[: times.size].reshape(times.shape + found.shape[1:])[()]

    def tube(self, expression: Any, t: Any) -> tuple[Any, Any]:
        """The least and the largest value that the disturbances can give an expression, under the feedback.

        Args:
            expression: Affine in the states and inputs, or the name of a state, an input or an output.
            t: A time or an array of times.

        Returns:
            ``(lower, upper)``, each with the shape of ``value(expression, t)``.
        """
        times, tube = self._times(t, "tube(e, t)"), self._internals.tube
        with naming("tube(e, t)"):
            item = expression if isinstance(expression, str) else self._scope().symbolic(expression)
            if not isinstance(item, str | Affine):
                raise ModelError(f"{expression!r} is not affine; take the tube of what is inside it")
            plan, width = self.value(expression, t), np.zeros(())
            if tube is not None and times.size and isinstance(item, Affine):
                width = tube.around(item, times.ravel()).reshape(np.shape(plan))
            elif tube is not None and times.size and expression not in self._internals.variables:
                row = self._scope().row(expression)[None, :-1]
                width = tube.widths(self.states + self.inputs, row, times.ravel()).reshape(times.shape)
        return plan - width, plan + width

    def worst_case(self, name: str) -> Callable[[Any], Floats]:
        """A disturbance ``w(t)`` within its bounds that takes a limit closest to its bound, under the feedback.

        Args:
            name: Of a path constraint, or of a waypoint or link that is an inequality.

        Returns:
            A function of a time, with one entry for each column of each disturbance's E, in their order.
        """
        with naming("worst_case"):
            if (tube := self._internals.tube) is None:
                raise ModelError("the problem of this solution has no Disturbance")
            return tube.worst_case(name, self.calendar)

    @property
    def costs(self) -> dict[str, float]:
        """The terms that add up to ``cost``: ``"Q"``, ``"R"``, each expression by its text, and each penalty."""
        if (terms := self._internals.costs()) is None:
            raise ModelError("costs: this solution comes from a file of version 1, which has only their sum")
        return dict(terms)

    def _duals(self) -> Duals:
        duals = self._internals.duals()
        if duals is None and self._internals.free is not None:
            raise ModelError(f"this solution has no costates or multipliers: {NO_DUALS}")
        if duals is None:
            raise ModelError(
                f"this solution of {self.formulation} has no costates or multipliers: they come with a lower "
                "bound, from Certified or Discretized"
            )
        return duals

    def costate(self, t: Any) -> Floats:
        """The gradient of the cost to go, p(t), with the shapes of ``x(t)``.

        Where no constraint on u is active, u = u_ref - R⁻¹(B'p / 2 + N'(x - x_ref)).
        """
        times, trajectory = self._times(t, "costate(t)"), self._internals.trajectory
        values = self._duals().costate(times)
        if trajectory.tail is not None:
            values = np.where(
                (times > trajectory.end)[..., None], 2 * self.x(times) @ trajectory.tail.value, values
            )
        return values

    @property
    def multipliers(self) -> dict[str, Multiplier] | None:
        """Each constraint's multiplier, sensitivity and active intervals, by name.

        ``None`` where a free horizon is at a kink of the cost or an edge of the feasible ones; the summary says so.
        """
        if self._internals.free is not None and self._internals.duals() is None:
            return None
        return {
            name: attrs.evolve(m, calendar=self.calendar) for name, m in self._duals().multipliers.items()
        }

    def plot(
        self, signals: Signals | None = None, *, against: Any = None, ax: Any = None, label: str | None = None
    ) -> Any:
        """Plot against time, with forbidden regions shaded, waypoints marked and violations highlighted.

        Args:
            signals: A signal or a list of them, with a panel for each. A signal is an expression, a table, or
                the name of a state, an input, an output, a constrained expression as its panel is labelled,
                or a constraint, which shows its slack. Those of an inner list share a panel, and a dict gives
                the panels their labels. By default, all states, inputs and constrained expressions; if those
                are more than 18, they share panels.
            against: A scalar signal for the horizontal axis, in place of time.
            ax: Matplotlib axes to draw on: a sequence with one for each panel, or a single one for
                everything. By default a new pyplot figure.
            label: For the legend, to tell apart solutions that are drawn on the same axes.

        Returns:
            The axes, as an array of shape (panels,); or ``ax`` itself, if that is a single one.
        """
        from lqdsl.results.plotting import draw

        return draw(
            [self._trace(label)],
            states=self.states,
            inputs=self.inputs,
            paths=self._internals.paths,
            points=self._internals.points,
            outputs=self._internals.outputs,
            parameters=self._scope().parameters,
            rates=self._scope().rates,
            signals=signals,
            against=against,
            ax=ax,
        )

    def _samples(self, t: Any, step: Any, what: str) -> Floats:
        """A row [t, x, u] for each time."""
        trajectory = self._internals.trajectory
        default = functools.partial(sample_times, trajectory, uniform=201, per_piece=4)
        if (hold := self._internals.hold) is not None:
            default = functools.partial(np.copy, hold.times)
        times = export_times(
            what,
            t,
            step,
            horizon=self.horizon,
            last=last_time(trajectory),
            default=default,
            calendar=self.calendar,
        )
        values = trajectory(times if t is None and step is None else self._times(times, what))
        if t is None and step is None and (samples := self.samples) is not None:
            values[: len(samples[1]), len(self.states) :] = samples[1]  # not what u is at one instant alone
        return np.column_stack([times, values])

    def _headings(self) -> list[str]:
        """The names of the columns of ``_samples``. The time gives way to a state that is called t."""
        *names, time = distinct([*self.states, *self.inputs, "t"])
        return [time, *names]

    def to_dataframe(self, t: Any = None, *, step: Any = None) -> Any:
        """A pandas DataFrame of shape (times, 1 + n + m): the column ``t``, the states, then the inputs.

        With a calendar, its index has the dates.

        Args:
            t: The times. By default 201 uniform ones and more on each piece of the trajectory, so that fast
                features show; on an infinite horizon, until the regulator has settled. Under a hold, the
                times of the samples.
            step: In place of t: a row every so often, and one at the end.
        """
        return dated_frame(self._samples(t, step, "to_dataframe"), self._headings(), self.calendar)

    def to_csv(self, path: FilePath, t: Any = None, *, step: Any = None) -> None:
        """Write the table of ``to_dataframe(t)`` as CSV. It does not need pandas.

        Raises:
            StorageError: If the file cannot be written. An existing one stays whole.
        """
        write_dated_csv(path, self._samples(t, step, "to_csv"), self._headings(), self.calendar)

    def to_json(self, path: FilePath, t: Any = None, *, step: Any = None) -> None:
        """Write the figures of the summary, with ``t`` (times,), ``x`` (times, n) and ``u`` (times, m).

        The times are as for ``to_dataframe``. Under a hold, ``samples`` has ``order``, ``times`` and ``values``.

        Raises:
            StorageError: If the file cannot be written. An existing one stays whole.
        """
        times, x, u = np.split(self._samples(t, step, "to_json"), [1, 1 + len(self.states)], axis=1)
        content = {**plain_summary(self), "t": times[:, 0], "x": x, "u": u}
        if self.calendar is not None:
            content["dates"] = date_texts(self.calendar, times[:, 0])
        if (samples := self.samples) is not None:
            order = 1 + len(samples[1]) - len(samples[0])
            content["samples"] = {"order": order, "times": samples[0], "values": samples[1]}
        write_json(path, content)

    def save(self, path: FilePath) -> None:
        """Write everything to a .npz file at exactly this path, for ``lq.load_solution``.

        Raises:
            StorageError: If the file cannot be written. An existing one stays whole.
        """
        save_solution(self, path)

    def prove(self, path: FilePath | None = None) -> "Proof":
        """Check the safety, the cost and the lower bound again, in ball arithmetic, by an independent checker.

        Args:
            path: Where to write the certificate, for ``lqdsl check``.

        Raises:
            ModelError: If the solution was stored or pickled, which drops the evidence.
            ImportError: Without the extra ``proof``.

        Examples:
            >>> proof = problem.solve().prove()
            >>> proof.holds, round(proof.lower_bound, 4), proof.excess <= 0
            (True, 1.5244, True)
        """
        writer = importlib.import_module("lqdsl.proving.certificate")  # it may solve, so it is a higher layer
        proof: Proof = writer.prove(self._internals.grounds, (self.cost, self.lower_bound), path)
        return proof

    def __str__(self) -> str:
        return text_summary(self)

    def _repr_html_(self) -> str:
        return html_summary(self)

    def __repr__(self) -> str:
        gap = "" if self.gap is None else f", gap={self.gap:.2g}"
        source = f"{self.formulation}, {self.backend}"
        return f"Solution(cost={self.cost:.9g}{gap}, guaranteed={self.guaranteed}, {source})"
