"""The largest Lyapunov exponent of an attractor."""

from __future__ import annotations

import numpy as np

from abm.theory.attractor import CYCLE, UNBOUNDED, Attractor
from abm.theory.prediction import Prediction
from abm.theory.seasons import steady_from

_LAPS = 400


def largest_exponent(attractor: Attractor) -> Prediction[float]:
    """Per unit time, for disturbances of the populations that took part."""
    stretch, motion = attractor.stretch, attractor.motion
    if rest := attractor.equilibrium:
        values = rest.eigenvalues(attractor.involved)
        if values is None or not len(values):
            return _none(rest.reason or "Nobody is there.")
        return Prediction(float(values.real.max()))
    if attractor.kind == UNBOUNDED:
        return _none("The mean field grows without bound.")
    if stretch.switched:
        return _none("The path meets switching surfaces, across which the flow has no Jacobian.")
    _, season = steady_from(motion.dynamics) or (0, 0)
    if attractor.kind == CYCLE and not season:
        return Prediction(0.0)  # a shift along the cycle neither grows nor fades
    span = attractor.span
    if attractor.kind == CYCLE:
        span *= _LAPS
        stretch = motion.run(attractor.logs, attractor.time, np.array([attractor.time + span]))
    if stretch.stretching is None:
        return _none("The equations are stiff, or hold a best response that is found numerically.")
    if (attractor.logs == -np.inf).all():
        return (
            Prediction(attractor.decay) if attractor.decay > -np.inf else _none("Nobody is there.")
        )
    return Prediction(max(stretch.stretching / span, attractor.decay))


def _none(reason: str) -> Prediction[float]:
    return Prediction(None, f"There is no Lyapunov exponent. {reason}")
