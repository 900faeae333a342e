"""Benchmark problems from the literature and of our own, with their optimal costs and their sources.

An optimum with no error is a closed form. The others come from Gauss collocation on three or more meshes,
and their error is an absolute estimate.
"""

from math import cos, cosh, e, exp, pi, sin, sinh, sqrt, tan, tanh

import attrs
import numpy as np
from plain import Band, Plain


@attrs.frozen
class Reference:
    plain: Plain
    optimum: float
    source: str
    error: float = 0.0


DTQP = "D. R. Herber's DT QP Project, linear-quadratic example "
MASS = {"A": [[0, 1], [0, 0]], "B": [[0], [1]], "R": [[0.5]]}


def bryson_denham(wall):
    """A unit mass enters at speed 1, and must leave at speed -1 without passing the wall."""
    return Plain(T=1.0, **MASS, stops={0.0: [0, 1], 1.0: [0, -1]}, bands=(Band(C=[[1, 0]], upper=wall),))


def pendulum():
    plain = Plain(
        T=1.0,
        A=[[0, 1, 0], [-10, 0, 1], [0, 0, 0]],
        B=[[0], [0], [1]],
        R=[[1e-4]],
        qf=[0, -100, 0],
        stops={0.0: [0.5, 0, 0], 1 / 3: [0.5, None, None], 1.0: [0, None, None]},
        bands=(Band(C=[[0, 1, 0]], lower=-3), Band(C=[[0, 0, 1]], lower=-10, upper=10)),
    )
    return Reference(plain, -295.91941, "Aubin-Frankowski, SIAM J. Control Optim. 2021, section 5", 2e-5)


def jacobson_lele_order1():
    plain = Plain(
        T=1.0,
        A=[[0, 1], [0, -1]],
        B=[[0], [1]],
        Q=np.eye(2),
        R=[[0.005]],
        stops={0.0: [0, -1]},
        bands=(Band(C=[[0, 1]], upper=lambda t: 8 * (t - 0.5) ** 2 - 0.5),),
    )
    return Reference(plain, 0.169820536339, "PROPT manual, 'Continuous State Constraint Problem'", 1e-10)


def hager_cross_term():
    plain = Plain(T=1.0, A=[[0.5]], B=[[1]], Q=[[1.25]], R=[[1]], N=[[0.5]], stops={0.0: [1]})
    return Reference(plain, tanh(1), DTQP + "hager-1, after Hager (2000)")


def hager_p4_time_varying():
    junction = (1 + e) / (1 - e)  # exp(-t) x when the control leaves its bound, at t = 1/2
    plain = Plain(
        T=1.0,
        A=[[1]],
        B=lambda t: [[exp(t)]],
        Q=lambda t: [[exp(-2 * t) / 2]],
        R=[[0.5]],
        stops={0.0: [junction - 0.5]},
        bands=(Band(D=[[1]], upper=1),),
    )
    saturated = (junction**3 - (junction - 0.5) ** 3) / 6 + 0.25
    return Reference(plain, saturated + tanh(0.5) * junction**2 / 2, "Hager (1990), P4; CUTEst HAGER4")


def robbins_order3():
    """The fourth state integrates the first, and so carries the linear running cost."""
    A = np.eye(4, k=1)
    A[2, 3], A[3, 0] = 0, 1
    plain = Plain(
        T=10.0,
        A=A,
        B=[[0], [0], [1], [0]],
        R=[[0.5]],
        qf=[0, 0, 0, 3],
        stops={0.0: [1, -2, 0, 0], 10.0: [0, 0, 0, None]},
        bands=(Band(C=[[1, 0, 0, 0]], lower=0),),
    )
    return Reference(plain, 19.43178195258, "OptimalControlProblems.jl, robbins", 2e-8)


def betts_biehn_campbell():
    """It starts on the boundary, to within rounding, and never leaves it."""
    T = 26 / 15
    plain = Plain(
        T=T,
        **{**MASS, "R": [[1e-3]]},
        Q=np.diag([1, 0]),
        stops={0.0: [15 - T**4, 4 * T**3]},
        bands=(Band(C=[[1, 0]], lower=lambda t: 15 - (t - T) ** 4),),
    )
    return Reference(plain, 225 * T - 5.9712 * T**5 + T**9 / 9, DTQP + "betts-biehn-campbell-1")


def betts_campbell_heat():
    """A rod in 20 cells, heated at both ends, must stay above a moving profile."""
    dx = pi / 20
    profile = np.sin(dx * np.arange(1, 20))
    plain = Plain(
        T=5.0,
        A=(np.eye(19, k=-1) - 2 * np.eye(19) + np.eye(19, k=1)) / dx**2,
        B=np.eye(19)[:, [0, -1]] / dx**2,
        Q=dx * np.eye(19),
        R=(dx / 2 + 1e-3) * np.eye(2),
        stops={0.0: np.zeros(19)},
        bands=(
            Band(C=np.eye(19), lower=lambda t: profile * sin(pi * t / 5) - 0.7),
            Band(D=np.eye(2), lower=-0.7),
        ),
    )
    return Reference(plain, 0.4681597944948, DTQP + "hdae, after Betts and Campbell", 3e-10)


def hypersensitive_linear():
    plain = Plain(T=1e4, A=[[-1]], B=[[1]], Q=[[0.5]], R=[[0.5]], stops={0.0: [1.5], 1e4: [1]})
    return Reference(plain, (3.25 * sqrt(2) - 1.25) / 2, "GDOPT, analyticHypersensitive")


def miser_interior_point():
    def leg(start, end, length):
        return ((start**2 + end**2) * cosh(length) - 2 * start * end) / sinh(length)

    plain = Plain(T=1.0, A=[[0]], B=[[1]], Q=[[1]], R=[[1]], stops={0.0: [1], 0.75: [0.9], 1.0: [0.75]})
    return Reference(plain, leg(1, 0.9, 0.75) + leg(0.9, 0.75, 0.25), "PROPT manual, 'Terminal Constraint 2'")


def double_integrator_saturated():
    plain = Plain(T=1.0, **MASS, stops={0.0: [-1, 0], 1.0: [0, 0]}, bands=(Band(D=[[1]], lower=-5, upper=5),))
    source = "CTProblems.jl, double_integrator_energy_control_constraint"
    return Reference(plain, 12.5 - 50 * sqrt(0.15) / 3, source)


def harmonic_oscillator_box():
    plain = Plain(
        T=2 * pi,
        A=[[0, 1], [-4, 0]],
        B=np.eye(2),
        Q=np.eye(2) / 2,
        R=np.eye(2) / 2,
        stops={0.0: [0, 1], 2 * pi: [0, 0]},
        bands=(Band(D=np.eye(2), lower=[-0.4, -0.5], upper=0.1), Band(C=[[1, 0]], lower=-0.025)),
    )
    source = "our own numbers, in the manner of Burachik, Caldwell and Kaya, arXiv 2401.07436"
    return Reference(plain, 0.3063409657764, source, 3e-10)


def clohessy_wiltshire_corridor():
    """Docking in metres and seconds. It ends at the apex of a corridor with four sides."""
    rate, slope = 0.00113, tan(pi / 18)
    A = np.eye(6, k=3)
    A[3, 0], A[3, 4], A[4, 3], A[5, 2] = 3 * rate**2, 2 * rate, -2 * rate, -(rate**2)
    sides = np.array([[1, -slope, 0], [-1, -slope, 0], [0, -slope, 1], [0, -slope, -1]]) @ np.eye(3, 6)
    plain = Plain(
        T=1200.0,
        A=A,
        B=np.eye(6, 3, k=-3),
        R=np.eye(3),
        stops={0.0: [15, 200, -20, 0.05, 0, -0.05], 1200.0: np.zeros(6)},
        bands=(Band(C=sides, upper=0), Band(D=np.eye(3), lower=-7e-4, upper=7e-4)),
    )
    return Reference(plain, 3.859095733338e-4, "our own numbers", 2e-13)


def minimum_snap_corridor():
    """Round an L-shaped passage. The states are two each of position, speed, acceleration and jerk."""
    unit = np.eye(8)
    plain = Plain(
        T=6.0,
        A=np.eye(8, k=2),
        B=unit[:, 6:],
        R=np.eye(2),
        stops={0.0: np.zeros(8), 1.5: [None, 0.05, *[None] * 6], 6.0: [4, 3, *[0] * 6]},
        bands=(
            Band(C=unit[[1]], lower=-0.1, upper=0.1, during=(0.0, 3.3)),
            Band(C=unit[[0]], lower=3.9, upper=4.1, during=(3.0, 6.0)),
            Band(C=unit[[2]] + unit[[3]], upper=2),
        ),
    )
    return Reference(plain, 231.5103393212, "our own numbers", 3e-7)


def mathieu_tracking_mixed():
    """Everything varies with time, and the initial speed is free."""
    plain = Plain(
        T=8.0,
        A=lambda t: [[0, 1], [-1 - cos(2 * t) / 2, -0.1]],
        B=lambda t: [[0], [1 + 0.3 * sin(t)]],
        drift=lambda t: [0, 0.4 * sin(1.5 * t)],
        Q=lambda t: [[2 + sin(t), 0], [0, 0.1]],
        R=lambda t: [[0.1 + t / 50]],
        x_ref=lambda t: [sin(0.7 * t), 0],
        Qf=[[1, 0.2], [0.2, 0.5]],
        qf=[0.3, -0.4],
        stops={0.0: [0, None]},
        bands=(
            Band(
                C=lambda t: [[0, cos(t) / 2]], D=lambda t: [[1 + t / 10]], upper=lambda t: 0.5 + sin(t) / 10
            ),
            Band(C=[[0.3, 0]], D=[[1]], lower=-0.5),
            Band(C=lambda t: [[1, t / 20]], upper=lambda t: 0.8 + cos(t) / 10),
        ),
    )
    return Reference(plain, 3.42633317565, "our own numbers", 1e-9)


REFERENCES = {
    "pendulum": pendulum(),
    "bryson_denham_inactive": Reference(bryson_denham(0.3), 2.0, DTQP + "bryson-denham"),
    "bryson_denham_touch": Reference(bryson_denham(0.2), 2.24, DTQP + "bryson-denham"),
    "bryson_denham_arc": Reference(bryson_denham(1 / 9), 4.0, DTQP + "bryson-denham"),
    **{
        build.__name__: build()
        for build in (
            jacobson_lele_order1,
            hager_cross_term,
            hager_p4_time_varying,
            robbins_order3,
            betts_biehn_campbell,
            betts_campbell_heat,
            hypersensitive_linear,
            miser_interior_point,
            double_integrator_saturated,
            harmonic_oscillator_box,
            clohessy_wiltshire_corridor,
            minimum_snap_corridor,
            mathieu_tracking_mixed,
        )
    },
}
