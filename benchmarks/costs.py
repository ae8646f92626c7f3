"""Time each method on several kinds of equation, and fit the terms of the cost model to that.

A forecast is a sum of terms, so raising one term a little shows its share of each forecast. Least
squares on the logarithms then gives a factor for each term. A penalty keeps those near one that
the timings hardly determine. It runs in one process, and changes no file.
"""

import math
import time
from dataclasses import fields, replace
from unittest.mock import patch

import numpy as np

import sylvframe as sf
from running import heading, row
from sylvframe.gallery import example
from sylvframe.linalg.cost_model import TIME, Cubic

TOL = 1e-8
LONGEST = 5  # seconds: a method that expects to take longer is not run
PENALTY = 0.5  # on the logarithm of a factor, beside that of a measured over a forecast time
SIGNIFICANT = 0.1  # the least share of some forecast that determines a term
NUDGE = 1.01


def equations():
    normal = np.random.default_rng(0).standard_normal

    def stable(n):
        return normal((n, n)) / n**0.5 - 1.5 * np.eye(n)

    def symmetric(n):
        return (M := stable(n)) + M.T

    sizes = {"heat1d": (1000, 4000), "heat2d": (60, 200), "heat3d": (15, 30), "convdiff": (50, 150)}
    sizes |= {"dense-lowrank": (300, 1000), "poisson-variable": (300, 900)}
    for name, both in sizes.items():
        yield from (example(name, size) for size in both)
    for n in (200, 700):
        yield sf.Sylvester(stable(n), stable(n), normal((n, n)))
        yield sf.Sylvester(symmetric(n), symmetric(n), normal((n, n)))
        yield sf.Sylvester(stable(2 * n), stable(20), normal((2 * n, 20)))
        yield sf.Lyapunov(stable(n // 2), np.eye(n // 2), -stable(n // 2) + 3 * np.eye(n // 2))


def seconds(equation, method):
    """The time of a solve, or `None` if the method fails."""
    began = time.perf_counter()
    try:
        sf.solve(equation, method, TOL)
    except sf.SylvframeError:
        return None
    return time.perf_counter() - began


def scaled(term, factor):
    if isinstance(term, Cubic):
        return replace(term, **{f.name: factor * getattr(term, f.name) for f in fields(term)})
    return factor * term


def observe(equation, names):
    """For each method: its name, `log(measured / forecast)`, and each term's share."""
    forecasts = {m: t for m, t in sf.explain(equation, TOL).ranking.items() if t < LONGEST}
    shares = {method: [] for method in forecasts}
    for name in names:
        with patch.dict(vars(TIME), {name: scaled(getattr(TIME, name), NUDGE)}):
            nudged = sf.explain(equation, TOL).ranking
        for method, forecast in forecasts.items():
            # A nudge that tips the choice of the inner solver would show as a share beyond one.
            shares[method].append(np.clip(math.log(nudged[method] / forecast, NUDGE), 0, 1))
    for method, forecast in forecasts.items():
        if (measured := seconds(equation, method)) is not None:
            yield method, math.log(measured / forecast), shares[method]


def typical_factor(logarithms):
    return f"{math.exp(np.sqrt(np.mean(logarithms**2))):.2f}"


def main():
    names = [field.name for field in fields(TIME)]
    observed = [one for equation in equations() for one in observe(equation, names)]
    methods, errors, shares = map(np.array, zip(*observed, strict=True))
    system = np.vstack([shares, PENALTY * np.eye(len(names))])
    fit = np.linalg.lstsq(system, np.pad(errors, (0, len(names))), rcond=None)[0]

    heading("Method", "Solves", "Forecasts are off by a factor of", "After the fit")
    for method in sorted(set(methods)):
        mine = methods == method
        before, after = errors[mine], errors[mine] - shares[mine] @ fit
        row(f"`{method}`", mine.sum(), typical_factor(before), typical_factor(after))
    heading("Term", "Now", "Multiply it by")
    for name, logarithm, share in zip(names, fit, shares.max(axis=0), strict=True):
        factor = f"{math.exp(logarithm):.2f}" if share >= SIGNIFICANT else "not determined"
        row(f"`{name}`", getattr(TIME, name), factor)


if __name__ == "__main__":
    main()
