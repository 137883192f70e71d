"""A round updates everything once: the sources, the fit, the noise model and lambda."""

from . import calibration
from .fit import Fit
from .smoothing import FINAL_WINDOW

MOST_ROUNDS = 20
_MOST_IN_LARGE_FIELD = 8  # where confusion, not noise, sets the limit, more only add doubtful stars


def one_round(fit: Fit, search: bool, window: float) -> float:
    """Update everything once, and give the change in log lambda or in a log sigma."""
    added = 0
    if search:
        # A source's shape is no guide while the PSF is known to be off.
        if not any(exposure.psf_error for exposure in fit.scene.exposures):
            added += fit.split_sources(0.55 * fit.settings.threshold)
        added += fit.add_sources(fit.settings.threshold)
    fit.descend(3 if added else 2 if window > FINAL_WINDOW or fit.scene.refine_psf else 1)
    change = fit.update_noise()
    dropped = fit.prune_sources()
    if dropped:
        fit.descend(1)
    if calibration.correct_psfs(fit.scene) | calibration.fit_flux_scales(fit.scene):
        fit.weigh()
        fit.descend(1)
    change = max(change, fit.update_smoothing(window))
    return change


def settle(fit: Fit, search: bool, window: float, most_rounds: int = MOST_ROUNDS) -> None:
    """Repeat rounds until little changes."""
    counts = [len(fit.scene.sources)]
    for _ in range(most_rounds):
        change, count = one_round(fit, search, window), len(fit.scene.sources)
        # Sources at the threshold come and go for ever.
        if change < 0.3 and 0.98 * counts[-1] <= count <= 1.01 * max(counts[-3:]):
            break
        if len(counts) >= _MOST_IN_LARGE_FIELD and fit.scene.is_large_field:
            break
        counts.append(count)


def relax_background(fit: Fit, window: float, most_rounds: int, enough: float = 0.3) -> None:
    """Fit lambda and the scene in turn, with the noise model and the sources' number held."""
    for _ in range(most_rounds):
        fit.descend(1)
        if fit.update_smoothing(window) < enough:
            break
    fit.descend(2)
