"""A certificate read again in floats, by dense sampling, to hold its proved statements against."""

import numpy as np
from numpy.polynomial import chebyshev, legendre

NODES, WEIGHTS = legendre.leggauss(24)


def at(series, times):
    if not isinstance(series, dict):
        return np.array([series] * len(times), float)
    breaks = np.array(series["breaks"])
    pieces = breaks[1:-1].searchsorted(times, "right")
    places = 2 * (times - breaks[pieces]) / np.diff(breaks)[pieces] - 1
    found = np.zeros((len(times), *np.shape(series["coefficients"][0][0])))
    for piece in np.unique(pieces):
        values = chebyshev.chebval(places[pieces == piece], np.array(series["coefficients"][piece]))
        found[pieces == piece] = np.moveaxis(values, -1, 0)
    return found


def _times_in(part):
    if isinstance(part, dict):
        own = [t for key in ("breaks", "window", "times") for t in part.get(key, [])]
        return own + [t for value in part.values() for t in _times_in(value)]
    return [t for value in part for t in _times_in(value)] if isinstance(part, list) else []


class Sampled:
    """The trajectory of a certificate, in its problem."""

    def __init__(self, file):
        self.problem, self._curve = file["problem"], file["evidence"]["trajectory"]
        T, self.n = self.problem["horizon"], len(self.problem["states"])
        edges = np.union1d(np.clip(_times_in([self.problem, self._curve]), 0, T), np.linspace(0, T, 40))
        self.times = (edges[:-1, None] + np.diff(edges)[:, None] * (NODES + 1) / 2).ravel()
        self.weights, self.y = (np.diff(edges)[:, None] * WEIGHTS / 2).ravel(), self(self.times)
        self._edges = edges

    def __call__(self, times):
        hold, times = self.problem["hold"], np.asarray(times, float)
        if hold is None:
            u = at(self._curve["inputs"], times)
        elif hold["order"]:
            u = np.column_stack(
                [np.interp(times, hold["times"], own) for own in np.transpose(self._curve["samples"])]
            )
        else:
            u = np.array(self._curve["samples"])[np.searchsorted(hold["times"][1:-1], times, "right")]
        return np.column_stack([at(self._curve["states"], times), u, np.ones(len(times))])

    def _inside(self, part):
        return (part["window"][0] < self.times) & (self.times < part["window"][1])

    def _excess(self, part, inside):
        g = (at(part["rows"], self.times[inside]) @ self.y[inside, :, None])[..., 0]
        return g[:, :1] + np.linalg.norm(g[:, 1:], axis=1, keepdims=True) if part["cone"] else g

    def _square(self, square, times):
        e = at(square["rows"], times) @ self(times)[..., None]
        return (e.mT @ at(square["weight"], times) @ e)[:, 0, 0]

    def integral(self, part):
        own = self._inside(part)
        values = (at(part["linear"], self.times[own]) * self.y[own]).sum(axis=1)
        total = self.weights[own] @ (
            values + sum(self._square(each, self.times[own]) for each in part["squares"])
        )
        for soft in part["penalties"]:
            both = own & self._inside(soft)
            total += soft["penalty"] * self.weights[both] @ self._excess(soft, both).clip(0).sum(axis=1)
        return total

    @property
    def cost(self):
        total = self.integral(self.problem["running_cost"])
        for cost in self.problem["instant_costs"]:
            t = np.array([cost["time"]])
            total += self._square(cost, t)[0] + at(cost["linear"], t)[0] @ self(t)[0]
        return total

    @property
    def worst(self):
        """The largest excess, miss or departure from the dynamics."""
        found = [self._excess(limit, self._inside(limit)).max(initial=0) for limit in self.problem["limits"]]
        for each in self.problem["conditions"]:
            g = np.array(each["signs"]) * (self.integral(each["integral"]) if each["integral"] else 0)
            for term in each["terms"]:
                g = g + np.array(term["rows"]) @ self([term["time"]])[0]
            found.append(
                {"equal": np.abs(g).max(), "below": g.max(), "cone": g[0] + np.linalg.norm(g[1:])}[
                    each["sense"]
                ]
            )
        steps = self.weights[:, None] * (at(self.problem["dynamics"], self.times) @ self.y[..., None])[..., 0]
        moved, x = np.cumsum(steps, axis=0)[len(NODES) - 1 :: len(NODES)], self(self._edges)[:, : self.n]
        return max([*found, np.abs(x[1:] - x[0] - moved).max()])
