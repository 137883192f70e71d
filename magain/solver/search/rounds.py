"""A round updates everything once: the sources, the fit, the noise model and lambda."""

from magain.solver.inference import calibration
from magain.solver.inference.fit import Fit
from magain.solver.inference.smoothing import FINAL_WINDOW
from magain.solver.search import peaks, pruning

MOST_ROUNDS = 20
_MOST_IN_LARGE_FIELD = 8  # where confusion, not noise, sets the limit, more only add doubtful stars


def add_sources(fit: Fit, threshold: float, most: int | None = None) -> int:
    """Start sources at the residuals' peaks, and count them."""
    added = peaks.add_sources(fit.scene, fit.response, threshold, most)
    return added if most else added + peaks.add_transients(fit.scene, threshold)


def prune_sources(fit: Fit) -> int:
    """Drop the sources that are not significant under cautious weights, and count them."""
    if fit.scene.sources.given.all():
        return 0
    reweigh = not fit.is_cautious and any(each.psf_error for each in fit.scene.exposures)
    if reweigh:
        fit.weigh(cautious=True)
    dropped = pruning.prune_sources(fit.scene, fit.response, fit.settings.threshold)
    if reweigh:
        fit.weigh()
    return dropped


def one_round(fit: Fit, search: bool, window: float) -> float:
    """Update everything once, and give the change in log lambda or in a log sigma."""
    added = 0
    if search:
        # A source's shape is no guide while the PSF is known to be off.
        if not any(exposure.psf_error for exposure in fit.scene.exposures):
            added += peaks.split_sources(fit.scene, 0.55 * fit.settings.threshold)
        added += add_sources(fit, fit.settings.threshold)
    fit.descend(3 if added else 2 if window > FINAL_WINDOW or fit.scene.refine_psf else 1)
    change = fit.update_noise()
    dropped = prune_sources(fit)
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
