"""Polynomials on the unit interval [0, 1], held as Chebyshev coefficients."""

import functools
import math

import numpy as np
from numpy.polynomial import chebyshev, legendre

from lqdsl.arrays import Floats


def basis(s: Floats, degree: int) -> Floats:
    """T_0 to T_degree at the points ``s`` of [0, 1]; shape (*s.shape, degree + 1)."""
    angle = np.arccos(np.minimum(np.maximum(2.0 * s - 1.0, -1.0), 1.0))
    return np.cos(angle[..., None] * np.arange(degree + 1))


@functools.cache
def lobatto(degree: int) -> tuple[Floats, Floats]:
    """The degree + 1 Chebyshev-Lobatto points, and the map from values there to coefficients."""
    points = np.sin(np.linspace(0.0, np.pi / 2, degree + 1)) ** 2
    return points, np.linalg.inv(chebyshev.chebvander(2.0 * points - 1.0, degree)).astype(float)


@functools.cache
def gauss(count: int) -> tuple[Floats, Floats]:
    """The Gauss-Legendre points and their weights, which sum to 1."""
    points, weights = legendre.leggauss(count)
    return (points + 1.0) / 2.0, weights / 2.0


@functools.cache
def at_gauss(count: int, degree: int) -> Floats:
    """From coefficients to values at the Gauss points; shape (count, degree + 1)."""
    return np.asarray(chebyshev.chebvander(2.0 * gauss(count)[0] - 1.0, degree), dtype=float)


@functools.cache
def slopes_at_gauss(count: int, degree: int) -> Floats:
    """From coefficients to the derivative at the Gauss points; shape (count, degree + 1)."""
    return np.asarray(
        at_gauss(count, max(degree - 1, 0)) @ chebyshev.chebder(np.eye(degree + 1), scl=2.0), float
    )


@functools.cache
def from_gauss(count: int) -> Floats:
    """From values at the Gauss points to the coefficients of their interpolant; shape (count, count)."""
    return np.linalg.inv(at_gauss(count, count - 1)).astype(float)


@functools.cache
def at_lobatto(order: int, degree: int) -> Floats:
    """From coefficients to values at the points of ``lobatto(order)``; shape (order + 1, degree + 1)."""
    return np.asarray(chebyshev.chebvander(2.0 * lobatto(order)[0] - 1.0, degree), dtype=float)


@functools.cache
def antiderivative(degree: int) -> Floats:
    """From coefficients to those of the integral from 0; shape (degree + 2, degree + 1)."""
    return np.asarray(chebyshev.chebint(np.eye(degree + 1), lbnd=-1.0, scl=0.5), dtype=float)


def bernstein_basis(s: Floats, degree: int) -> Floats:
    """The Bernstein polynomials at the points ``s``; shape (*s.shape, degree + 1)."""
    powers = np.arange(degree + 1)
    binomials = np.array([math.comb(degree, j) for j in range(degree + 1)], dtype=float)
    return np.asarray(binomials * s[..., None] ** powers * (1.0 - s[..., None]) ** powers[::-1])


@functools.cache
def to_bernstein(degree: int) -> Floats:
    """From Chebyshev to Bernstein coefficients, exact to one rounding; shape (degree + 1, degree + 1)."""

    def entry(j: int, k: int) -> float:
        # T_k is the sum over i of (-1)^(k-i) C(2k, 2i) s^i (1-s)^(k-i); raise its degree.
        terms = range(max(0, j + k - degree), min(j, k) + 1)
        total: int = sum(
            (-1) ** (k - i) * math.comb(2 * k, 2 * i) * math.comb(degree - k, j - i) for i in terms
        )
        return total / math.comb(degree, j)

    return np.array([[entry(j, k) for k in range(degree + 1)] for j in range(degree + 1)])


@functools.cache
def from_bernstein(degree: int) -> Floats:
    """From Bernstein to Chebyshev coefficients; shape (degree + 1, degree + 1)."""
    return from_gauss(degree + 1) @ bernstein_basis(gauss(degree + 1)[0], degree)


@functools.cache
def raised(degree: int, higher: int) -> Floats:
    """From Bernstein coefficients to those of a higher degree; shape (higher + 1, degree + 1)."""
    weights = [
        [math.comb(degree, k) * math.comb(higher - degree, j - k) if j >= k else 0 for k in range(degree + 1)]
        for j in range(higher + 1)
    ]
    return np.array([[weight / math.comb(higher, j) for weight in row] for j, row in enumerate(weights)])


@functools.cache
def to_bernstein_parts(degree: int, parts: int) -> Floats:
    """From a series to its Bernstein coefficients on equal parts of [0, 1]; ((degree + 1) parts, degree + 1).

    The rows go by coefficient, then by part. De Casteljau's halving only averages, so it loses no digits.
    """
    left = np.array([[math.comb(j, k) / 2**j for k in range(degree + 1)] for j in range(degree + 1)])
    maps = [to_bernstein(degree)]
    while len(maps) < parts:
        maps = [half @ whole for whole in maps for half in (left, left[::-1, ::-1])]
    return np.stack(maps, axis=1).reshape(-1, degree + 1)
