"""The largest Lyapunov exponent of an attractor."""

from __future__ import annotations

import numpy as np
from scipy.linalg import expm

from abm.model.channels import drift
from abm.theory.attractors.attractor import CYCLE, UNBOUNDED, Attractor
from abm.theory.dynamics.conservation import Totals, conserved
from abm.theory.dynamics.seasons import steady_from
from abm.theory.prediction import Prediction

_LAPS = 400
_CHAOTIC = 20  # e-foldings; on a torus the tangent grows only in proportion to time


def largest_exponent(attractor: Attractor, repeats: int = 0) -> Prediction[float]:
    """Per unit time, for disturbances of the populations that took part that keep their totals.

    A chaotic path is followed on for `repeats` times its span, which steadies the average.
    """
    piece, motion = attractor.piece, attractor.motion
    if rest := attractor.equilibrium:
        values = rest.eigenvalues(attractor.involved)
        if values is None or not len(values):
            return _none(rest.reason or "Nothing is free to change.")
        if rest.stable(attractor.involved) is False:
            return _none("The path collapses to a point at which the flow has no Jacobian.")
        return Prediction(float(values.real.max()))
    if attractor.kind == UNBOUNDED:
        return _none("The mean field grows without bound.")
    if piece.switched:
        return _none("The path meets switching surfaces, across which the flow has no Jacobian.")
    _, season = steady_from(motion.dynamics) or (0, 0)
    if attractor.kind == CYCLE and not season:
        return Prediction(0.0)  # a shift along the cycle neither grows nor fades
    span, state = attractor.span, motion.dynamics.plain(attractor.logs)
    totals = conserved(motion.dynamics, state)
    if len(totals.laws) and attractor.kind == CYCLE:
        return _floquet(attractor, totals)
    if len(totals.laws) and steady_from(motion.dynamics) is None:
        return _none("A total is conserved, and the rates never repeat.")
    if attractor.kind == CYCLE:
        span *= _LAPS
        piece = motion.run(attractor.logs, attractor.time, np.array([attractor.time + span]))
    if piece.stretching is None:
        return _none("The equations are stiff, or hold a best response that is found numerically.")
    if (attractor.logs == -np.inf).all():
        return (
            Prediction(attractor.decay) if attractor.decay > -np.inf else _none("Nobody is there.")
        )
    if attractor.kind == CYCLE or piece.stretching < _CHAOTIC:
        return Prediction(max(piece.stretching / span, attractor.decay))
    stretched, logs = [piece.stretching], piece.states[-1]
    for lap in range(1, repeats + 1):
        start = attractor.time + lap * span
        more = motion.run(logs, start, np.array([start + span]))
        if more.stretching is None or more.escaped:
            break
        stretched.append(more.stretching)
        logs = more.states[-1]
    return Prediction(float(np.mean(stretched)) / span)


def _floquet(attractor: Attractor, totals: Totals) -> Prediction[float]:
    """From the Jacobians over a period, since a tangent would stray off the totals and not fade."""
    dynamics, trajectory = attractor.motion.dynamics, attractor.trajectory
    movable = dynamics.movable(trajectory.states[0])
    free, moves = totals.moves(trajectory.states[0], movable)
    if not len(free):
        return _none("Nothing is free to change.")
    jacobians = map(dynamics.slopes_repeatedly(drift), trajectory.states, trajectory.times)
    slopes = np.array(list(jacobians))[:, free][..., movable]
    if not np.isfinite(slopes).all():
        return _none("The flow has no Jacobian somewhere on the cycle.")
    product, stretching = np.eye(len(free)), 0.0
    for factor in expm(slopes @ moves[movable] * trajectory.widths[:, None, None]):
        product = factor @ product
        size = np.abs(product).max()
        product, stretching = product / size, stretching + np.log(size)
    stretching += np.log(np.abs(np.linalg.eigvals(product)).max())
    return Prediction(max(float(stretching) / attractor.span, attractor.decay))


def _none(reason: str) -> Prediction[float]:
    return Prediction(None, f"There is no Lyapunov exponent. {reason}")
