"""Disturbances, the feedback and the sensor as numbers."""

import functools
from collections.abc import Sequence

import numpy as np

from lqdsl.arrays import Floats, frozen
from lqdsl.errors import ModelError
from lqdsl.form.standard import StandardForm
from lqdsl.form.uncertainty import DisturbanceSet, SensorRows
from lqdsl.model.data.checks import naming
from lqdsl.model.data.labelled import Labelled
from lqdsl.model.data.signals import Signal, combine
from lqdsl.model.declarations.constraints import title
from lqdsl.model.declarations.labels import row_text
from lqdsl.model.declarations.uncertainty import Disturbance, Sensor, refuse_negative_sizes
from lqdsl.model.expressions.layout import Rate
from lqdsl.model.lowering.columns import forms_in, rate_name
from lqdsl.model.lowering.context import Context
from lqdsl.numerics.piecewise import Piecewise


def disturbance_sets(
    declared: Sequence[Disturbance], context: Context, *, endless: bool
) -> tuple[DisturbanceSet, ...]:
    """Each disturbance with its bound folded into its matrix."""
    names = [
        item.name or ("disturbance" if len(declared) == 1 else f"disturbance {position}")
        for position, item in enumerate(declared)
    ]
    for name in names:
        if names.count(name) > 1:
            raise ModelError(f"Problem: duplicate name {name!r}; each disturbance needs its own")
    return tuple(
        _disturbance(item, name, context, endless) for item, name in zip(declared, names, strict=True)
    )


def _disturbance(item: Disturbance, name: str, context: Context, endless: bool) -> DisturbanceSet:
    owner, states, whole = title("Disturbance", name), context.space.states, (0.0, context.horizon)
    with naming(owner):
        given = item._matrix
        E = combine(functools.partial(_columns, len(states), context.n), given.arranged("E", states, None))
        entries = given.axes[1].names if len(given.axes) == 2 else ()
        bound = combine(functools.partial(_bounds, item.ball), item._bound.vector("the bound", entries), E)
        matrix = combine(_folded, E, bound, product=True)
        if endless and isinstance(matrix, Signal):
            raise ModelError("an infinite horizon needs a constant E and a constant bound")
        return DisturbanceSet(
            name, context.fit(matrix, owner, whole), context.fit(bound, owner, whole), item.ball
        )


def _columns(n: int, padded: int, E: Floats) -> Floats:
    """E over time as matrices, with rows of zeros for the variables."""
    shape = E.shape[1:]
    if shape == (n,) or (n == 1 and len(shape) < 2):
        E = E.reshape(len(E), n, -1)
    elif len(shape) != 2 or shape[0] != n:
        raise ModelError(
            f"E must have shape ({n}, k), a row for each of the {n} states, but has shape {shape}"
        )
    return np.pad(E, ((0, 0), (0, padded - n), (0, 0)))


def _bounds(ball: bool, bound: Floats, E: Floats) -> Floats:
    """The bound of each column of E, over time."""
    shape, k = bound.shape[1:], E.shape[2]
    if ball and bound[0].size != 1:
        raise ModelError(f"the bound of a ball is one number, but has shape {shape}; scale the columns of E")
    if bound[0].size != 1 and shape not in ((k,), (k, 1), (1, k)):
        raise ModelError(
            f"the bound must be a number or have shape ({k},), one for each column of E, but has shape {shape}"
        )
    refuse_negative_sizes(bound, "the bound")
    return bound.reshape(len(bound), -1) * np.ones((len(E), k))


def _folded(E: Floats, bound: Floats) -> Floats:
    return E * bound[:, None, :]


def refuse_disturbed_rates(
    named: Sequence[tuple[object, str]], disturbances: Sequence[DisturbanceSet], dynamics: Piecewise
) -> None:
    """The rate of a state is lowered to its row of the dynamics, which leaves out a disturbance that enters there."""
    if not disturbances:
        return
    n = dynamics.shape[0]
    couplings = dynamics.coefficients[..., :n].any(axis=(0, 1))
    for item, name in named:
        for form in forms_in(item):
            space = form.layout.space
            for rate in form.layout.extras:
                if space is None or not isinstance(rate, Rate) or rate.index >= len(space.states):
                    continue
                through = np.linalg.matrix_power(couplings | np.eye(n, dtype=bool), rate.order - 1)[
                    rate.index
                ]
                for each in disturbances:
                    if each.matrix.coefficients[:, :, through].any():
                        raise ModelError(
                            f"{title(type(item).__name__, name)}: {title('Disturbance', each.name)} acts directly on "
                            f"{rate_name(space.states[rate.index], rate.order)}, which a tube cannot cover. Write the "
                            "limit in the states and inputs, and take the disturbance's share off its bound"
                        )


def feedback_gain(given: Labelled | None, context: Context) -> Floats | None:
    """K in the problem's columns: it acts from the system's states on the system's inputs."""
    if given is None:
        return None
    space = context.space
    with naming("Problem"):
        gain = _matrix(given, "the feedback", space.inputs, space.states)
    return frozen(np.pad(gain, ((0, context.m - len(space.inputs)), (0, context.n - len(space.states)))))


def sensor_rows(sensor: Sensor | None, context: Context) -> SensorRows | None:
    """What the sensor measures, and its errors entry by entry."""
    if sensor is None:
        return None
    states, names = context.space.states, context.names.states + context.names.inputs
    variables = (0, context.n - len(states))
    with naming("Sensor"):
        rows = np.atleast_2d(context.value(context.columns(sensor._measured), 0.0))
        labels = sensor._measured.axis.names or tuple(row_text(row[:-1], names) for row in rows.tolist())
        for label, row in zip(labels, rows, strict=True):
            if not row[: context.n].any():
                raise ModelError(f"it measures {label}, which involves no state")
        noise = _vector(sensor._noise, "the noise", labels, "measured entry")
        start_error = np.pad(_vector(sensor._start_error, "start_error", states, "state"), variables)
        gain = None
        if sensor._gain is not None:
            gain = frozen(np.pad(_matrix(sensor._gain, "the gain", states, labels), (variables, (0, 0))))
    return SensorRows(rows, frozen(noise), frozen(start_error), gain, labels)


def _vector(given: Labelled, what: str, names: Sequence[str], each: str) -> Floats:
    values, size = np.asarray(given.vector(what, names)), len(names)
    if values.ndim and values.shape not in ((size,), (size, 1), (1, size)):
        raise ModelError(
            f"{what} must be a number or have shape ({size},), one for each {each}, but has shape {values.shape}"
        )
    return values.ravel() * np.ones(size)


def _matrix(given: Labelled, what: str, rows: Sequence[str], columns: Sequence[str]) -> Floats:
    """A gain. The number 0 stands for a matrix of zeros, and a vector for the only row or column."""
    shape = (len(rows), len(columns))
    names = (rows, columns) if len(given.axes) == 2 else (columns if shape[0] == 1 else rows,)
    values = np.asarray(given.arranged(what, *names))
    if not values.ndim and not values:
        return np.zeros(shape)
    if values.shape != shape and not (values.ndim < 2 and 1 in shape and values.size == max(shape)):
        raise ModelError(f"{what} must be 0 or have shape {shape}, but has shape {values.shape}")
    return values.reshape(shape)


def require_certain(form: StandardForm, who: str, remedy: str = "") -> None:
    """Refuse what a plain solve would pass over: disturbances, sensors, delays, keep-outs and endless limits."""
    found = [title("Disturbance", item.name) for item in form.disturbances]
    found += [] if form.sensor is None else ["a Sensor"]
    found += ["a Hold with a delay"] if form.hold is not None and form.hold.delay else []
    found += [title("KeepOut", region.name) for region in form.regions]
    lasting = () if form.tail is None else form.tail.lasting
    found += [
        f"{title('PathConstraint', name)} without a finite window on an infinite horizon" for name in lasting
    ]
    if found:
        raise ModelError(f"{who} cannot take {found[0]}{remedy and '. '}{remedy}")
