"""The paper's rules for lambda: chi-square is brought to 1 a pixel, overall or everywhere."""

import numpy as np

from magain.solver.inference import smoothing
from magain.solver.inference.fit import Fit
from magain.solver.problem import Array

_MOST_ROUNDS = 20


def follow_chi2_rule(fit: Fit, local: bool) -> bool:
    """Choose lambda by one of the paper's rules.

    They leave some misfit on purpose, which must not be taken for sources or for a wrong PSF. So
    those are kept as the evidence found them.
    """
    scene, shape = fit.scene, fit.scene.grid.shape

    def wanted(local: bool) -> Array:
        return np.array([smoothing.by_chi2(scene, each, local) for each in fit.responses])

    now = np.array(
        [
            np.average(np.log(each.band.smoothing), weights=each.freedom(each.band.smoothing)[0])
            for each in fit.responses
        ]
    )
    low, high = now - np.inf, now + np.inf
    with scene.exposures.holding_psfs():
        for _ in range(_MOST_ROUNDS):
            fit.set_smoothing([np.full(shape, np.exp(each)) for each in now])
            fit.converge(rough=True)
            aim = np.log(wanted(False)[:, 0, 0])
            low, high = np.where(aim > now, now, low), np.where(aim > now, high, now)
            if np.all(np.minimum(np.abs(aim - now), high - low) < 0.02):
                break
            now = np.where(
                np.isfinite(high - low), (np.maximum(low, -99) + np.minimum(high, 99)) / 2, aim
            )
        overall = np.array([each.smoothing for each in scene.bands])
        for _ in range(_MOST_ROUNDS // 2 if local else 0):
            # Where the noise is high by chance, no lambda brings chi-square down to 1.
            aims = np.clip(wanted(True), overall / 1e3, overall * 30)
            fit.set_smoothing(
                [np.sqrt(aim * each.smoothing) for aim, each in zip(aims, scene.bands, strict=True)]
            )
            fit.converge(rough=True)
        return fit.converge()
