"""The chance of reaching a target, keeping the fluctuations about the line of equilibria.

The reduction takes the return to the line as instant. But a small target is reached in little more
time than that takes, and a fluctuation may touch it. Here the deviations from the line are kept
to second order, and the backward equation is expanded in Hermite polynomials of them (Risken 1989).
"""

from __future__ import annotations

import math
from itertools import combinations_with_replacement

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import null_space
from scipy.special import eval_hermitenorm

from abm.theory.diffusion.line import Line, Reduced, nodes

_MOST_TERMS, _DEGREES = 170, range(3, 7)
_CELLS, _STEP = 128, 1e-3
_USUAL = 2.5  # standard deviations


def reaching(line: Line, reduced: Reduced, state: np.ndarray, start: float) -> tuple[float, float]:
    """The chance from `state`, and the solution's relative error. NaN if there are too many terms.

    A state beyond the usual fluctuations is replaced by its place on the line, `start`.
    """
    units = line.units(reduced.points[-1].state)
    fixed = np.vstack([line.mutants, line.conserved.T]) * units
    axes = units[:, None] * null_space(fixed / np.linalg.norm(fixed, axis=1)[:, None])
    count = axes.shape[1]
    degrees = [each for each in _DEGREES if math.comb(count + each, each) <= _MOST_TERMS]
    if not count or not degrees:
        return math.nan, math.nan
    coefficients, whiten = _coefficients(line, reduced, axes)
    place = line.place(state)
    on_line = CubicSpline(reduced.places, [each.state for each in reduced.points])(place)
    deviation = whiten @ (state - on_line)
    if np.linalg.norm(deviation) > _USUAL:
        place, deviation = start, 0 * deviation
    best, rougher = (
        _solve(coefficients, degree, cells, place, deviation)
        for degree, cells in [(degrees[-1], _CELLS), (degrees[-1] - 1, _CELLS // 2)]
    )
    return best, abs(float(np.log(rougher / best)))


def _coefficients(
    line: Line, reduced: Reduced, axes: np.ndarray
) -> tuple[list[CubicSpline], np.ndarray]:
    """Taylor's coefficients in the deviations, for the drift and the noise of (place, deviations).

    The matrix makes deviations of differences in the state. At the target they are standard normal.
    """
    assert line.target
    places, points = reduced.places, reduced.points
    place, units = line.mutants / line.target, line.units(points[-1].state)
    curve = CubicSpline(places, [each.state for each in points])
    inverse = np.linalg.pinv(axes / units[:, None]) / units
    frames = np.array(
        [[place, *(inverse - np.outer(inverse @ t, place))] for t in curve(places, 1)]
    )
    variances, directions = np.linalg.eigh(
        frames[-1, 1:] @ reduced.covariance[-1] @ frames[-1, 1:].T
    )
    scale = directions * np.sqrt(np.maximum(variances, 1e-9 * variances.max()))
    axes, frames[:, 1:] = axes @ scale, np.linalg.solve(scale, frames[:, 1:])
    rows = []
    for point, frame, bend in zip(points, frames, curve(places, 2), strict=True):
        curvature, noise, noise_slopes = _nearby(line, point.state, axes)
        noise, noise_slopes = frame @ noise @ frame.T, frame @ noise_slopes @ frame.T
        drift = frame @ (point.tangent * point.speed - bend * noise[0, 0] / 2)  # Itô's formula
        slopes = frame @ point.jacobian @ axes
        rows.append((drift, slopes, curvature @ frame.T, noise, noise_slopes))
    splines = [CubicSpline(places, each) for each in zip(*rows, strict=True)]
    return splines, np.linalg.solve(scale, inverse)


def _nearby(line: Line, state: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, ...]:
    """The flow's second derivatives along the axes, the noise, and its first derivatives."""

    def noise(at: np.ndarray) -> np.ndarray:
        rates, changes = line.jumps(at)
        return (changes.T * rates) @ changes

    step = _STEP / np.abs(axes / line.units(state)[:, None]).max()
    moves = step * axes.T
    same, opposite = (
        line.flow(state + each) + line.flow(state - each)
        for each in (moves[:, None] + moves, moves[:, None] - moves)
    )
    slopes = np.array([noise(state + each) - noise(state - each) for each in moves]) / (2 * step)
    return (same - opposite) / (4 * step**2), noise(state), slopes


def _hermite(degree: int, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the orthonormal polynomials: each variable's derivative as a matrix, and their values."""
    variables = range(len(at))
    terms = [
        t for each in range(degree + 1) for t in combinations_with_replacement(variables, each)
    ]
    index = {term: place for place, term in enumerate(terms)}
    slopes, values = np.zeros((len(at), len(terms), len(terms))), np.ones(len(terms))
    for column, term in enumerate(terms):
        for variable in set(term):
            power, first = term.count(variable), term.index(variable)
            slopes[variable, index[term[:first] + term[first + 1 :]], column] = math.sqrt(power)
            values[column] *= eval_hermitenorm(power, at[variable]) / math.factorial(power) ** 0.5
    return slopes, values


def _solve(
    coefficients: list[CubicSpline], degree: int, cells: int, start: float, deviation: np.ndarray
) -> float:
    """By central differences in the place, and elimination from the end where mutants are lost."""
    lower, values = _hermite(degree, deviation)
    times, one = lower + lower.swapaxes(1, 2), np.eye(len(values))
    squares = times[:, None] @ times
    grid = np.array([0, *nodes(cells), 1])
    links = [0 * one]  # each node's coefficients from the next one's
    for before, here, after in zip(grid, grid[1:], grid[2:], strict=False):
        drift, slopes, curvature, noise, noise_slopes = (each(here) for each in coefficients)
        flows = np.multiply.outer(drift, one) + np.tensordot(slopes, times, 1)
        flows += np.tensordot(curvature, squares, ((0, 1), (0, 1))) / 2
        kicks = np.multiply.outer(noise, one) + np.tensordot(noise_slopes, times, (0, 0))
        mixed = np.tensordot(kicks[:, 1:], lower, ((1, 3), (0, 1)))
        first, second = flows[0] + mixed[0], kicks[0, 0]
        still = ((flows[1:] + mixed[1:] / 2) @ lower).sum(axis=0)
        left, right = here - before, after - here
        down = (second - right * first) / (left * (left + right))
        up = (second + left * first) / (right * (left + right))
        links.append(np.linalg.solve(down + up - still - down @ links[-1], up))
    chances = [one[0]]
    for link in links[::-1]:
        chances.append(link @ chances[-1])
    per_place = np.log(np.array(chances[-2::-1]) @ values / grid[1:])
    return start * float(np.exp(np.interp(start, grid[1:], per_place)))
