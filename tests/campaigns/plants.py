"""Random plants of the kinds that engineers bring, in SI units."""

import attrs
import numpy as np
from scipy import linalg


@attrs.frozen(kw_only=True, eq=False)
class Plant:
    """x' = A (x - origin) + B u + load d(t), where a forecast d is of order 1.

    Attributes:
        T: A horizon that suits it.
        push: The typical size of each input.
        stray: The typical distance of each state from the origin at the start.
        outputs: Rows that one would limit or track.
        steered: States that the inputs can bring to a target together.
        vectors: Matrices whose product with x has a meaningful norm.
        one_way: Whether its inputs cannot be negative.
    """

    kind: str
    A: np.ndarray
    B: np.ndarray
    T: float
    push: np.ndarray
    stray: np.ndarray
    load: np.ndarray
    outputs: np.ndarray
    steered: list
    vectors: tuple = ()
    origin: object = 0.0
    one_way: bool = False


def between(rng, low, high, size=None):
    """Uniform in the logarithm."""
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def _second_order(stiffness, damping):
    return np.block([[0 * stiffness, np.eye(len(stiffness))], [-stiffness, -damping]])


def chain(rng, most=20):
    """Masses on springs from a wall, with forces on up to three of them."""
    count = int(between(rng, 2, most + 1))
    mass, spring = between(rng, 0.1, 100), between(rng, 1, 1e4)
    masses, springs = mass * between(rng, 0.5, 2, count), spring * between(rng, 0.5, 2, count)
    stretch = np.eye(count) - np.eye(count, k=-1)
    stiffness = stretch.T * springs @ stretch / masses[:, None]
    rate, unit = np.sqrt(spring / mass), np.eye(2 * count)
    pushed = rng.choice(count, min(count, rng.integers(1, 4)), replace=False)
    speeds = unit[count:]
    return Plant(
        kind="chain",
        A=_second_order(stiffness, stiffness * rng.choice([0, 0.01, 0.1]) / rate),
        B=unit[:, count + pushed] / masses[pushed],
        T=rng.uniform(5, 25) / rate,
        push=np.full(len(pushed), 0.05 * spring),
        stray=np.repeat([0.02, 0.02 * rate], count),
        load=speeds[-1] * 0.01 * spring / masses[-1],
        outputs=np.vstack([unit[pushed], speeds[pushed], stretch[pushed] @ unit[:count], unit[count - 1]]),
        steered=[pushed[0], count + pushed[0]],
        vectors=(speeds[[pushed[0], pushed[0] - 1]],),
    )


def flexible(rng):
    """A hub that slews, with lightly damped modes that move its tip."""
    count, first, inertia = rng.integers(1, 7), between(rng, 1, 60), between(rng, 0.05, 500)
    rates = np.append(0, first * np.cumsum(rng.uniform(0.8, 2, count)))
    shape = np.append(1, rng.choice([-1, 1], count) * rng.uniform(0.2, 1, count))
    T, unit = rng.uniform(4, 15) / first, np.eye(2 * count + 2)
    acceleration = 4 / T**2
    bend = acceleration / np.maximum(rates, first) ** 2
    tip = rng.uniform(0.5, 1.5, count + 1) * (-1) ** np.arange(count + 1)
    B = np.append(0 * shape, shape)[:, None] / inertia
    return Plant(
        kind="flexible",
        A=_second_order(np.diag(rates**2), np.diag(2 * between(rng, 0.002, 0.05) * rates)),
        B=B,
        T=T,
        push=np.array([inertia * acceleration]),
        stray=np.append(bend, bend * np.maximum(rates, first)),
        load=0.1 * inertia * acceleration * B[:, 0],
        outputs=np.vstack([np.append(tip, 0 * tip), unit[[0, 1, count + 1]]]),
        steered=[0, count + 1, 1, count + 2],
        vectors=(np.vstack([unit[1], unit[count + 2] / rates[1]]),),
    )


def thermal(rng):
    """Rooms and walls in kelvin and seconds, with heaters in watts. The forecast is the outdoor temperature."""
    count = int(between(rng, 2, 13))
    capacities, leaks = between(rng, 1e5, 1e7, count), between(rng, 2, 50, count)
    conductances = np.zeros((count, count))
    for node in range(1, count):
        conductances[node, rng.integers(node)] = between(rng, 20, 500)
    conductances += conductances.T
    heated = rng.choice(count, min(count, rng.integers(1, 4)), replace=False)
    unit = np.eye(count)
    return Plant(
        kind="thermal",
        A=(conductances - np.diag(conductances.sum(axis=1) + leaks)) / capacities[:, None],
        B=unit[:, heated] / capacities[heated],
        T=3600.0 * rng.choice([2, 6, 24, 72]),
        push=between(rng, 300, 3000, len(heated)),
        stray=np.ones(count),
        load=6 * leaks / capacities,
        outputs=np.vstack([unit[heated], unit[rng.integers(count)], unit[heated[0]] - unit[heated[0] - 1]]),
        steered=list(heated),
        origin=rng.uniform(288, 296),
        one_way=True,
    )


def motor(rng):
    """A DC motor's angle, speed and current under a voltage, sometimes with a load on an elastic shaft."""
    resistance, constant, volts = between(rng, 0.2, 10), between(rng, 0.01, 0.5), rng.choice([12, 24, 48])
    electrical, mechanical = between(rng, 2e-4, 3e-3), between(rng, 0.01, 0.1)  # time constants
    inductance, inertia = resistance * electrical, mechanical * constant**2 / resistance
    A = np.array(
        [[0, 1, 0], [0, -0.02 / mechanical, constant / inertia], [0, -constant / inductance, -1 / electrical]]
    )
    speed, current = volts / constant, volts / resistance
    stray = [speed * mechanical, speed, current]
    if rng.random() < 0.4:
        shaft = (between(rng, 2, 8) / mechanical) ** 2
        A = linalg.block_diag(A, [[0, 1], [-shaft, -0.05 / mechanical]])
        A[4, 0], A[1, 0], A[1, 3] = shaft, -shaft, shaft
        stray = [speed / np.sqrt(shaft), speed, current, speed / np.sqrt(shaft), speed]
    unit = np.eye(len(A))
    return Plant(
        kind="motor",
        A=A,
        B=unit[:, [2]] / inductance,
        T=mechanical * rng.uniform(2, 12),
        push=np.array([0.5 * volts]),
        stray=0.05 * np.array(stray),
        load=0.05 * speed / mechanical * unit[1],
        outputs=unit[:3],
        steered=[0, 1],
        vectors=(unit[1:3] / [[speed], [current]],),
    )


def lagged(rng):
    """A vehicle on up to three axes. Each acceleration follows its command through one or two lags."""
    axes, lags, T = rng.integers(1, 4), rng.integers(1, 3), between(rng, 2, 60)
    rates = between(rng, 5, 1000, lags) / T
    axis = np.diag([1, 1, *rates[:-1]], k=1) - np.diag([0, rng.choice([0, 1 / T]), *rates])
    unit, acceleration = np.eye(axes * (2 + lags)), between(rng, 0.5, 5)
    return Plant(
        kind="lagged",
        A=np.kron(axis, np.eye(axes)),
        B=unit[:, -axes:] * rates[-1],
        T=T,
        push=np.full(axes, acceleration),
        stray=0.05 * acceleration * np.repeat([T**2 / 4, T, *np.ones(lags)], axes),
        load=0.1 * acceleration * unit[axes],
        outputs=unit[: 3 * axes],
        steered=list(range(2 * axes)),
        vectors=(unit[axes : 2 * axes], unit[2 * axes : 3 * axes]) if axes > 1 else (),
    )


def orbit(rng):
    """Motion relative to a circular orbit, from low to geostationary, under thrusts in newtons."""
    rate, mass, distance = between(rng, 7.3e-5, 1.2e-3), between(rng, 10, 5000), between(rng, 20, 5000)
    A = _second_order(np.diag([-3, 0, 1]) * rate**2, 2 * rate * np.array([[0, -1, 0], [1, 0, 0], [0, 0, 0]]))
    T, unit = rng.uniform(0.15, 2) * 2 * np.pi / rate, np.eye(6)
    acceleration = 5 * distance / T**2
    return Plant(
        kind="orbit",
        A=A,
        B=unit[:, 3:] / mass,
        T=T,
        push=np.full(3, mass * acceleration),
        stray=distance * np.repeat([0.3, 0.3 * rate], 3),
        load=0.05 * acceleration * unit[4],
        outputs=unit,
        steered=list(range(6)),
        vectors=(unit[:3], unit[3:]),
    )


PLANTS = {plant.__name__: plant for plant in (chain, flexible, thermal, motor, lagged, orbit)}
