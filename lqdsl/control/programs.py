"""The controller's conic program, of which only the vectors depend on θ.

Its variables are the departures v alone (condensed), or v and the change of z that they cause (sparse), and then
a slack for each condition that may be missed at a price. Each row is in units of what v can move it by.
"""

import functools
from time import perf_counter

import attrs
import numpy as np
from scipy import sparse
from scipy.linalg.blas import daxpy, dscal

from lqdsl.arrays import Floats, Indices, Mask
from lqdsl.conic import Backend, Cones, ConicProgram, ConicResult, Prepared, Status
from lqdsl.conic.discovery import candidates, dense_backend
from lqdsl.conic.prepared import prepare, prepare_lazily
from lqdsl.control.feedback import Feedback
from lqdsl.errors import LqdslError, SolverError
from lqdsl.form.record import Conditions, spread
from lqdsl.numerics.products import quickest

_TWO_FACTORS = 50_000  # entries of a table that take as long as the call of a sparse product
MARGIN = 2e-11  # of a row's terms, by which the solver aims inside it; twice that at the horizon's end

_OPTIMAL = Status.OPTIMAL  # a member of an enum is slow to look up
FIXED = (
    1e-9  # of what v can do to a limit at any time: a condition that it moves less is checked, not imposed
)
_CONDENSED_VARIABLES, _CONDENSED_ENTRIES = 700, 16_000_000  # beyond these, the sparse form is chosen
_MOST_ENTRIES = 100_000_000  # of a condensed program: 800 MB
_CONDITION = 1e8  # of a cost that an active-set method can take
_LEAST_SCALE = 1e-270  # so that dividing by it overflows nothing
_TYPICAL, _FARTHEST = 1e-2, 1e6  # an interior-point method wants its slacks within these of 1


@attrs.frozen(eq=False)
class ImposedRows:
    """The conditions that v can move, in the order of their cones, as b(θ) - A v in the cones.

    Attributes:
        imposed: Which of all the conditions these are.
        chosen: The place of each among all.
        units: How far v moves each of them.
        reaches: The largest of those among the conditions of its limit.
        scaled: Their rows in those units, on y.
        matrix: The part of that on z.
        aimed: b less its margins, on [θ; |θ|]; ``None`` if that table would be too large.
        through: For a long θ, such as a forecast, the same in two quicker factors: y on θ, and then b on [y; |y|].
        ramp: Each row's margin, as a share of its terms. It grows with time, so the next plan finds room.
    """

    conditions: Conditions
    imposed: Mask
    chosen: Indices
    units: Floats
    reaches: Floats
    scaled: sparse.csr_array
    matrix: sparse.csr_array
    aimed: Floats | None
    through: tuple[Floats, sparse.csr_array] | None
    ramp: Floats
    cones: Cones

    @classmethod
    def of(cls, feedback: Feedback, conditions: Conditions) -> "ImposedRows":
        """Choose and scale."""
        stages = feedback.stages
        moves = np.sqrt(np.mean((conditions.rows[:, : stages.size] @ feedback.draws) ** 2, axis=1))
        units = np.maximum.reduceat(moves, conditions.heads) if len(moves) else moves
        reaches = conditions.largest(units)
        imposed = (units > FIXED * reaches) & ~conditions.repeated
        units = np.where(conditions.equal, reaches, units)  # so that least squares weigh all times alike
        (chosen,) = np.nonzero(imposed)
        kinds = (~conditions.equal * np.minimum(conditions.sizes, 2))[chosen]
        chosen = chosen[np.argsort(kinds, kind="stable")]
        own = conditions.only(chosen)
        scaled = sparse.csr_array(sparse.diags_array(np.repeat(1 / units[chosen], own.sizes)) @ own.rows)
        matrix, ramp, aimed = scaled[:, : stages.size], np.zeros(scaled.shape[0]), None
        ramp[own.heads] = MARGIN * (1 + own.times / stages.times[-1]) * (~own.equal & np.isinf(own.penalties))
        cones = Cones(int((kinds == 0).sum()), int((kinds == 1).sum()), own.sizes[own.sizes > 1])
        through, length = None, feedback.E.shape[1]
        if feedback.tabulated and (2 * len(ramp) - stages.size) * length > _TWO_FACTORS + 10 * scaled.nnz:
            plans = np.vstack([feedback.solve(feedback.E.toarray()), np.eye(length)])
            through = plans, -sparse.hstack([scaled, sparse.diags_array(ramp) @ abs(scaled)], format="csr")
        elif feedback.tabulated and len(ramp) * length <= _CONDENSED_ENTRIES // 8:
            free = -(matrix @ feedback.solve(feedback.E.toarray()) + scaled[:, stages.size :].toarray())
            aimed = np.asfortranarray(np.hstack([free, -ramp[:, None] * np.abs(free)]))
        return cls(
            own, imposed, chosen, units[chosen], reaches[chosen], scaled, matrix, aimed, through, ramp, cones
        )

    def slacks(self, feedback: Feedback, theta: Floats, aim: float) -> Floats:
        """b, less this multiple of its margins."""
        if self.aimed is not None:
            sizes = abs(theta)
            return self.aimed.dot(np.concatenate((theta, sizes if aim == 1.0 else aim * sizes)))  # type: ignore[no-any-return]
        if self.through is not None:
            y = self.through[0].dot(theta)
            return self.through[1] @ np.concatenate((y, aim * abs(y)))  # type: ignore[no-any-return]
        y = feedback.plan(theta, None)
        return np.asarray(-(self.scaled @ y) - aim * self.ramp * (abs(self.scaled) @ np.abs(y)))


def _combinations(feedback: Feedback, rows: ImposedRows) -> sparse.csr_array:
    """Independent combinations of the equalities. If those disagree by rounding, it takes their least squares."""
    zero = rows.cones.zero
    left, strengths, _ = np.linalg.svd(feedback.gains(rows.matrix[:zero].toarray()), full_matrices=False)
    rank = np.count_nonzero(strengths > FIXED)
    return sparse.eye_array(zero, format="csr") if rank == zero else sparse.csr_array(left[:, :rank].T)


class StepProgram:
    """Minimises the cost or, if it has none, only the price of the slacks.

    Attributes:
        backend: The one that solves it.
        seconds: What the last call of the backend took.
    """

    def __init__(
        self,
        feedback: Feedback,
        theta: Floats,
        rows: ImposedRows,
        prices: Floats,
        backend: Backend | None,
        *,
        cost: bool,
    ) -> None:
        """``prices`` has that of each condition's scaled excess, and is infinite where there may be none.

        ``theta`` is a typical one, for the unit of the cost.
        """
        stages, self._theta = feedback.stages, theta
        self._rows, self._feedback, self._cost, self.seconds = rows, feedback, cost, 0.0
        self._count, self._zero = feedback.J.shape[1], rows.cones.zero
        self._departures = np.arange(self._count)
        self._combined = _combinations(feedback, rows) if cost else sparse.eye_array(self._zero, format="csr")
        soft = np.isfinite(prices)
        self._prices = np.append(prices[soft], prices[soft & rows.conditions.equal])
        entries = self._count * (stages.size + rows.cones.rows)
        small = self._count <= _CONDENSED_VARIABLES and entries <= _CONDENSED_ENTRIES
        suited = small and cost and not soft.any() and not rows.cones.second_order
        dense = dense_backend() if backend is None and suited else backend
        self._dense = dense is not None and dense.capabilities.dense
        if self._dense and entries > _MOST_ENTRIES:
            raise SolverError(f"the condensed program has {entries:.3g} entries; use backend='piqp'")
        self.conic = self._build(soft)
        if self._dense and backend is None and np.linalg.cond(self.conic.P.toarray()) > _CONDITION:
            self._dense = False
            self.conic = self._build(soft)
        self.backend = next(candidates(self.conic, dense if self._dense else backend))
        self._solver = (prepare if self._dense else prepare_lazily)(self.backend, self.conic)
        self._chosen = backend is not None
        # Then b is the rows' own, and q is zero.
        self._bare = self._dense and feedback.optimal and not len(self._prices) and not self._zero

    @functools.cached_property
    def _spare(self) -> Prepared | None:
        """A solver of cones, which is slower and surer, for where one of QPs gives up. The user's has none."""
        if self._chosen or self.backend.capabilities.second_order_cones:
            return None
        general = (each for each in candidates(self.conic, None) if each.capabilities.second_order_cones)
        return next((prepare_lazily(backend, self.conic) for backend in general), None)

    def _build(self, soft: Mask) -> ConicProgram:
        feedback, rows, count, stages = self._feedback, self._rows, self._count, self._feedback.stages
        if self._dense:
            lift, ties = sparse.csr_array(feedback.solve(feedback.J.toarray())), sparse.csr_array((0, count))
            moved = sparse.csr_array(rows.matrix @ lift.toarray())
        else:
            units = np.sqrt(np.mean(feedback.draws**2, axis=1))
            (kept,) = np.nonzero(units)
            lift = sparse.hstack(
                [sparse.csr_array((stages.size, count)), sparse.diags_array(units).tocsc()[:, kept]]
            )
            ties = feedback.T @ lift - sparse.hstack([feedback.J, sparse.csr_array((stages.size, len(kept)))])
            ties, moved = sparse.diags_array(1 / units[kept]) @ ties.tocsr()[kept], rows.matrix @ lift
        width, slacks, self._ties = lift.shape[1], len(self._prices), ties.shape[0]

        P, self._pull = sparse.diags_array((np.arange(width) < count) * 1.0), None
        self._unit = 1.0  # of the objective
        if not self._cost:
            P = sparse.csr_array((width, width))
        elif not feedback.optimal:
            H = spread(feedback.policy.hessians, stages.columns(np.arange(len(stages.times))), stages.size)
            P = lift.T @ H @ lift
            self._pull = quickest(sparse.csr_array(lift.T @ sparse.hstack([H, feedback.policy.slopes])))
            typical = np.abs(self._theta) + 0.01 * (1.0 + np.abs(self._theta))
            slopes = abs(self._pull) @ np.abs(feedback.plan(typical, None))
            self._unit = max(abs(P).max(), slopes.max(), np.median(self._prices) if slacks else 0.0) or 1.0
            P = (P + P.T) / (2 * self._unit)
            if self._dense:  # constant where the equalities hold, and it gives curvature to what they settle
                P = P + moved[: self._zero].T @ moved[: self._zero]

        # An equality that may be missed has a slack for each side.
        heads, twice = rows.conditions.heads, soft & rows.conditions.equal
        signs = np.append(-np.ones(soft.sum()), np.ones(twice.sum()))
        places = (np.append(heads[soft], heads[twice]), np.arange(slacks))
        A = sparse.hstack(
            [moved, sparse.csr_array((signs, places), shape=(rows.cones.rows, slacks))], format="csr"
        )
        blocks = [
            sparse.hstack([ties, sparse.csr_array((self._ties, slacks))]),
            self._combined @ A[: self._zero],
            -sparse.eye_array(slacks, width + slacks, k=width),
            A[self._zero :],
        ]
        cones = Cones(
            self._ties + self._combined.shape[0], slacks + rows.cones.nonnegative, rows.cones.second_order
        )
        P = sparse.block_diag([P, sparse.csr_array((slacks, slacks))], format="csr")
        b = (np.arange(cones.rows) >= cones.zero) * 1.0  # any right side that leaves room
        return ConicProgram(P, np.zeros(width + slacks), sparse.vstack(blocks), b, cones)

    def solve(self, theta: Floats, b: Floats, violation: float, aim: float) -> Floats | None:
        """v, if the backend finds one.

        Args:
            theta: The parameters.
            b: The right side of the rows. It is overwritten.
            violation: How far v = 0 is outside them. The program is scaled so that its answer is of order 1.
            aim: A further margin, for the solver's tolerance, in multiples of the ramp.
        """
        violation = max(violation, _LEAST_SCALE)
        if self._bare:  # b / scale - aim * ramp, in a third of NumPy's time
            scale, q, b = violation, None, daxpy(self._rows.ramp, dscal(1.0 / violation, b), len(b), -aim)
        else:
            scale, q, b = self._vectors(theta, b, violation, aim)
        began = perf_counter()
        try:
            result = self._solver.solve(q, b)
            if result.status is not _OPTIMAL:
                result = self._second_opinion(result, q, b)
            v: Floats | None = None if result.x is None else dscal(scale, result.x.take(self._departures))
        except (LqdslError, MemoryError):
            raise
        except Exception as error:
            raise SolverError(
                f"backend {self.backend.name!r} raised {type(error).__name__}: {error}"
            ) from error
        self.seconds = perf_counter() - began
        return v

    def _second_opinion(self, result: ConicResult, q: Floats | None, b: Floats) -> ConicResult:
        """A result whose x, if it has one, is a solution."""
        if result.status is Status.LIMIT and self._chosen:
            raise SolverError(f"backend {self.backend.name!r} stopped at its limit of time or iterations")
        settled = result.solved or (self._cost and result.status is Status.INFEASIBLE)
        if not settled and self._spare is not None:
            result = self._spare.solve(q, b)
        return result if result.solved else ConicResult(result.status)

    def _motion(self, theta: Floats, b: Floats) -> float:
        """A typical slack, of those that the plan without limits comes near. A far bound stands for none."""
        z = self._feedback.plan(theta, None)[: self._feedback.stages.size]
        return float(np.median(np.minimum(np.abs(b), np.abs(self._rows.matrix @ z).max())))

    def posed(self, theta: Floats, b: Floats, violation: float, aim: float) -> tuple[float, ConicProgram]:
        """The unit of the variables and the program that ``solve`` solves, for a caller with rows of its own."""
        scale, q, b = self._vectors(theta, b, max(violation, _LEAST_SCALE), aim)
        return scale, attrs.evolve(self.conic, q=q, b=b)

    def refutes(self, theta: Floats, b: Floats) -> bool:
        """Whether a backend gives a certificate, which it has checked, that no v meets the rows."""
        _, _, b = self._vectors(theta, b, max(self._rows.cones.violation(b), _LEAST_SCALE), 0.0)
        program = attrs.evolve(self.conic, b=b)
        backend = self.backend if self._chosen else next(candidates(program, None))
        return backend.solve(program).status is Status.INFEASIBLE

    def _vectors(
        self, theta: Floats, b: Floats, violation: float, aim: float
    ) -> tuple[float, Floats, Floats]:
        """The unit of the variables, q and the whole of b."""
        scale, q, slacks, cones = 1.0, np.zeros(self.conic.variables), len(self._prices), self._rows.cones
        if self._feedback.optimal:
            scale = violation if self._dense else max(violation, _TYPICAL * self._motion(theta, b))
        # What is very far stays idle if it is brought nearer, and a very high price stays as good as hard.
        farthest, linear = _FARTHEST**2 if self._dense else _FARTHEST, cones.zero + cones.nonnegative
        b[cones.zero : linear] = np.minimum(b[cones.zero : linear], farthest * scale)
        if cones.second_order:
            own = self._rows.conditions
            far = (-own.excess(-b) > farthest * scale) & (own.sizes > 1)
            b[np.repeat(far, own.sizes)] = 0.0
            b[own.heads[far]] = _TYPICAL * farthest * scale
        b = b / scale - aim * self._rows.ramp
        if self._pull is not None:
            q[: self._pull.shape[0]] = self._pull.dot(self._feedback.plan(theta, None)) / self._unit
        if slacks:
            unit = max(self._unit * scale, self._prices.max() / farthest) if self._cost else 1.0
            q[-slacks:] = self._prices / unit
        equal = self._combined @ b[: self._zero] if self._zero else b[:0]
        return scale, q, np.concatenate([np.zeros(self._ties), equal, np.zeros(slacks), b[self._zero :]])
