"""Finitely many conditions on y = [z; θ] that imply every waypoint, and every limit at every instant.

On each piece, a limit is a Chebyshev series that is linear in y. Its first terms lie in the convex hull of their
Bernstein coefficients, which are the conditions. The others add at most the sum of their magnitudes.
"""

from collections.abc import Iterator, Sequence

import attrs
import numpy as np
from scipy import sparse

from lqdsl.arrays import ROUNDING, Floats, Indices, Mask
from lqdsl.control.feedback import Start
from lqdsl.control.stages import Stages, on_stage
from lqdsl.form.standard import PathRows, PointRows
from lqdsl.numerics import chebyshev
from lqdsl.numerics.intervals import nearest, ragged

_NEGLIGIBLE = 3e-13  # of a series: terms that add up to less get no coefficients
_LEAST_DEGREE = 4  # of a curved limit, since the hull of a lower degree is needlessly wide


@attrs.frozen(eq=False)
class Conditions:
    """Each is g[0] + norm(g[1:]) + doubt <= 0, or |g| + doubt <= 0, for some rows of g = rows @ y.

    Attributes:
        sizes: The number of rows of each. The fields below have an entry for each too.
        equal: Whether it is an equality.
        groups: Its row of ``doubts``.
        doubts: On |y|: a bound on the terms that were left out, less an allowance for rounding.
        penalties: The cost of a unit of its excess for a unit of time; infinite if it is hard.
        shares: The time that it stands for.
        times: When it applies.
        limits: A number that the conditions of one limit share.
        names: That of its constraint or waypoint.
        repeated: Whether it says what an earlier one does, to rounding.
        exact: Whether it is a value at its time, which the problem itself asks for.
    """

    rows: sparse.csr_array
    doubts: sparse.csr_array
    sizes: Indices
    equal: Mask
    groups: Indices
    penalties: Floats
    shares: Floats
    times: Floats
    limits: Indices
    names: np.ndarray
    repeated: Mask
    exact: Mask

    @property
    def heads(self) -> Indices:
        """The first row of each."""
        return np.cumsum(self.sizes) - self.sizes

    def only(self, chosen: Indices) -> "Conditions":
        """These, in this order."""
        entry, place = ragged(self.sizes[chosen])
        fields = attrs.astuple(self, recurse=False)[2:]
        rows = self.rows[self.heads[chosen][entry] + place]
        return Conditions(rows, self.doubts, *(field[chosen] for field in fields))

    def excess(self, g: Floats) -> Floats:
        """By how much each is missed, without its doubt."""
        if len(g) > len(self.sizes):
            heads, squares = self.heads, g * g
            squares[heads] = 0.0
            g = g[heads] + np.sqrt(np.add.reduceat(squares, heads))
        return np.where(self.equal, np.abs(g), g)

    def largest(self, values: Floats) -> Floats:
        """For each, the largest of these magnitudes among the conditions of its limit."""
        largest = np.zeros(self.limits.max(initial=0) + 1)
        np.maximum.at(largest, self.limits, values)
        return np.asarray(largest[self.limits])


def conditions_of(stages: Stages) -> tuple[Start, Conditions]:
    """The initial state, and the conditions for all else."""
    form, probes = stages.probes.generic, stages.probes
    start = Start(np.zeros((stages.n, len(probes.theta))), np.ones(stages.n, bool))
    nothing = np.zeros((0, 1, 1, len(probes.theta)))
    parts = [_block(stages, nothing, np.zeros((0, 0), np.intp), nothing[:, 0, 0], "", np.zeros(0))]
    for index in range(len(form.points)):
        parts += _of_point(stages, index, start)
    for index in range(len(form.paths)):
        parts += _of_path(stages, index)
    return start, _joined(_paired(parts))


def _paired(parts: list[Conditions]) -> list[Conditions]:
    """Of two opposite limits that leave no room between them, one is an equality and the other repeats it."""
    waiting: dict[bytes, int] = {}
    for index, part in enumerate(parts):
        rows = part.rows
        if part.equal.any() or (part.sizes > 1).any() or np.isfinite(part.penalties).any():
            continue
        pattern = rows.indptr.tobytes() + rows.indices.tobytes()
        if (other := waiting.pop(pattern + (-rows.data).tobytes(), None)) is None:
            waiting[pattern + rows.data.tobytes()] = index
        else:
            parts[other] = attrs.evolve(parts[other], equal=~part.equal)
            parts[index] = attrs.evolve(part, repeated=~part.equal)
    return parts


def _joined(parts: Sequence[Conditions]) -> Conditions:
    first, numbered = 0, []
    for limit, part in enumerate(parts):
        numbered.append(attrs.evolve(part, groups=part.groups + first, limits=part.limits + limit))
        first += part.doubts.shape[0]
    rows, doubts, *fields = zip(*(attrs.astuple(part, recurse=False) for part in numbered), strict=True)
    stacked = (sparse.vstack(matrices, format="csr") for matrices in (rows, doubts))
    return Conditions(*stacked, *map(np.concatenate, fields))


def _block(
    stages: Stages, rows: Floats, columns: Indices, doubts: Floats, name: str, times: Floats
) -> Conditions:
    """Hard conditions. ``rows`` is (groups, conditions, size, entries), on each group's ``columns`` and θ."""
    (groups, count, size, entries), total = rows.shape, stages.size + len(stages.probes.theta)
    places = np.hstack([columns, np.tile(np.arange(stages.size, total), (groups, 1))])

    def matrix(values: Floats, each: int) -> sparse.csr_array:
        parts = (
            values.flatten(),
            np.repeat(places, each, axis=0).ravel(),
            entries * np.arange(groups * each + 1),
        )
        result = sparse.csr_array(parts, shape=(groups * each, total))
        result.sum_duplicates()
        result.eliminate_zeros()
        return result

    def each(value: object) -> np.ndarray:
        return np.full(groups * count, value)

    return Conditions(
        rows=matrix(rows, count * size),
        doubts=matrix(doubts, 1),
        sizes=each(size),
        equal=each(False),
        groups=np.repeat(np.arange(groups), count),
        penalties=each(np.inf),
        shares=each(stages.mesh.knots[-1]),
        times=np.repeat(times, count),
        limits=each(0),
        names=each(name).astype(object),
        repeated=each(False),
        exact=np.arange(groups * count) % count == 0,
    )


def _of_point(stages: Stages, index: int, start: Start) -> Iterator[Conditions]:
    """The conditions of a waypoint or a link. A row that fixes one initial state goes to ``start`` instead."""
    point, n = stages.probes.generic.points[index], stages.n

    def flat(point: PointRows) -> Floats:
        return np.column_stack([*point.matrices, point.offset])

    rows = stages.probes.rows(lambda form: form.points[index], flat)
    knots = nearest(stages.mesh.knots, point.times)
    # The allowance is on the states at these knots and at those before, as either may be all but zero.
    both = np.concatenate([knots, np.maximum(knots - 1, 0)])
    columns, cut = ((n + stages.m) * both[:, None] + np.arange(n)).reshape(1, -1), len(knots) * n
    for own in [rows] if point.sense == "cone" else rows[:, None]:
        (states,) = np.nonzero(own[0, :cut])
        if point.sense == "equal" and not knots.any() and len(states) == 1 and start.free[states[0] % n]:
            start.values[states[0] % n], start.free[states[0] % n] = -own[0, cut:] / own[0, states[0]], False
            continue
        allowance = np.append(np.tile(ROUNDING / 2 * np.abs(own[0, :cut]), 2), np.zeros(own.shape[1] - cut))
        padded = np.insert(own, [cut] * cut, 0.0, axis=1)[None, None]
        block = _block(stages, padded, columns, -allowance[None], point.name, point.times.max(keepdims=True))
        yield attrs.evolve(block, equal=np.array([point.sense == "equal"]))


def _of_path(stages: Stages, index: int) -> Iterator[Conditions]:
    """The conditions of each limit of a path constraint."""
    path, width = stages.probes.generic.paths[index], stages.n + stages.m
    middles = stages.starts + stages.lengths / 2
    (pieces,) = np.nonzero((middles > path.window[0]) & (middles < path.window[1]))
    starts, lengths, shapes = stages.starts[pieces], stages.lengths[pieces], stages.shapes[pieces]
    data = stages.probes.rows(
        lambda form: form.paths[index].rows, lambda rows: rows.series(starts, lengths, path.rows.degree)
    )
    series = _product(data, shapes)
    ends = np.stack([np.tensordot((-1.0) ** np.arange(data.shape[1]), data, (0, 1)), data.sum(axis=1)])

    # Against what each column of a series is small: its own terms, and what the column does to any state.
    magnitudes, balance = np.abs(data).sum(axis=1), stages.instance.space.balance
    responses = np.abs(shapes).sum(axis=1)
    responses[:, : stages.n] = (responses[:, : stages.n] / balance[:, None]).max(axis=1)[:, None] * balance[
        :, None
    ]
    scales = on_stage(magnitudes, responses)
    tails = np.abs(series)[:, ::-1].cumsum(axis=1)[:, ::-1]
    # The state at a cell's start is local to its first piece only, and a varying row may be small where it binds.
    local = (stages.mesh.first_pieces[stages.mesh.piece_cells[pieces]] == pieces)[:, None, None]
    allowances = ROUNDING / 2 * local * np.abs(ends).min(axis=0) * (np.arange(data.shape[-1]) < width)

    for own in [slice(None)] if path.cone else [slice(row, row + 1) for row in range(data.shape[2])]:
        needed = (tails[:, :, own] > _NEGLIGIBLE * scales[:, None, own]).any(axis=(0, 2, 3))
        terms = max(1, int(needed.sum()))
        degree = terms - 1 if terms <= 2 else max(terms - 1, _LEAST_DEGREE)
        rows = np.einsum("jk,pkrc->pjrc", chebyshev.to_bernstein(degree)[:, :terms], series[:, :terms, own])
        doubts = np.abs(series[:, terms:, own]).sum(axis=(1, 2)) - allowances[:, own].max(axis=1)
        repeated = np.zeros(rows.shape[:2], bool)
        if path.penalty is None and not data[:, :, own, stages.n : width].any():
            repeated[1:, 0] = _alike(ends[1, :-1, own], ends[0, 1:, own], magnitudes[1:, own]) & (degree > 0)
        yield attrs.evolve(
            _block(stages, rows, stages.columns[pieces], doubts, path.name, starts),
            penalties=np.full(repeated.size, path.penalty or np.inf),
            shares=np.repeat(lengths / (degree + 1), degree + 1),
            repeated=repeated.ravel(),
        )
    if path.penalty is None:
        yield from _of_instants(stages, index, pieces, ends, magnitudes)


def _product(data: Floats, shapes: Floats) -> Floats:
    """The series of rows on [x(t); u; θ] along the shapes; (pieces, terms, rows, entries) on [x; u; θ]."""
    width, own = shapes.shape[2], shapes.shape[1]
    used = np.flatnonzero(data[..., :width].any(axis=(0, 2, 3))).tolist()
    terms = max(data.shape[1], own + max(used, default=0))
    series = np.zeros((len(data), terms, *data.shape[2:]))
    series[:, : data.shape[1], :, width:] = data[..., width:]
    for j in used:  # T_j T_k = (T_(j+k) + T_|j-k|) / 2
        half = data[:, j, None, :, :width] @ shapes / 2
        for k in range(own):
            series[:, j + k, :, : width + 1] += half[:, k]
            series[:, abs(j - k), :, : width + 1] += half[:, k]
    return series


def _alike(first: Floats, second: Floats, magnitudes: Floats) -> Mask:
    return np.asarray((np.abs(first - second) <= ROUNDING / 4 * magnitudes).all(axis=(1, 2)))


def _of_instants(
    stages: Stages, index: int, pieces: Indices, ends: Floats, magnitudes: Floats
) -> Iterator[Conditions]:
    """The user's own rows at the window's ends and at the breaks, where they are the limit from neither side."""
    path = stages.probes.generic.paths[index]
    times = np.unique(np.append(path.rows.breaks, path.window).clip(*path.window))

    def exact(path: PathRows) -> Floats:
        return path.exact(times)

    rows = stages.probes.rows(lambda form: form.paths[index], exact)
    places = nearest(stages.mesh.breaks[pieces[0] : pieces[-1] + 2], times)
    before, after = np.maximum(places - 1, 0), np.minimum(places, len(pieces) - 1)
    implied = (places > 0) & _alike(rows, ends[1, before], magnitudes[before])
    implied |= (places < len(pieces)) & _alike(rows, ends[0, after], magnitudes[after])
    if implied.all():
        return
    own, last = pieces[after[~implied]], places[~implied] == len(pieces)
    signs = np.where(last[:, None], 1.0, -1.0) ** np.arange(stages.shapes.shape[1])
    rows = on_stage(rows[~implied], np.einsum("tk,tkic->tic", signs, stages.shapes[own]))
    for limit in [rows] if path.cone else np.split(rows, rows.shape[1], axis=1):
        doubts = np.zeros_like(limit[:, 0])
        block = _block(stages, limit[:, None], stages.columns[own], doubts, path.name, times[~implied])
        yield attrs.evolve(block, shares=stages.lengths[own])
