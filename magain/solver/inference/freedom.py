"""The sizes of the priors on each frame's own parameters, chosen by the evidence.

A size of zero holds its parameters, so a PSF that is right stays as it was given.
"""

import numpy as np

from magain.solver.inference.correction import CorrectionColumns
from magain.solver.inference.fit import Fit
from magain.solver.inference.jacobian import Jacobian
from magain.solver.inference.layout import picked
from magain.solver.model import parameters as own
from magain.solver.model import priors
from magain.solver.model.scene import Scene
from magain.solver.problem import Array

#: Groups of a few parameters, the plainest first, and the sizes that each may have.
_GROUPS = (
    (own.STRETCH, (0.01, 0.03, 0.1)),
    (own.TURN, (0.03, 0.1, 0.3, 1.0)),
    (own.TILT, (0.1, 1.0, 10.0)),
    (own.LINEAR, (0.01, 0.03, 0.1)),
    (own.QUADRATIC, (0.01, 0.03)),
)
_TESTED = np.concatenate([group for group, _ in _GROUPS])
_LEAST_FREEDOM = 0.02  # of a knot that is worth fitting
_OVERLAP = 2.2  # the sum of the squared correlations of a B-spline with its neighbours
_LARGEST_CORRECTIONS = 1.0, 0.4  # of a measured PSF, and of a given one


def may_refine(scene: Scene) -> Array:
    """Tell whose PSF is an unknown."""
    frames, refine = scene.exposures.frames, scene.settings.refine_psf
    return np.array(
        [each.psf_is_guess or (refine and not each.psf_is_fixed) for each in frames]
    ) & (not scene.trusts_psf)


def trial_widths(scene: Scene) -> Array:
    """Give the frames' priors with every group of a few parameters free."""
    exposures, refined = scene.exposures, may_refine(scene) & (len(scene.sources) > 0)
    widths, later = exposures.widths.copy(), np.arange(len(exposures)) > 0
    for (group, sizes), allowed in zip(
        _GROUPS, (refined, later, exposures.follows, refined, refined), strict=True
    ):
        widths[:, group] = np.where(
            widths[:, group] > 0, widths[:, group], allowed[:, None] * sizes[1]
        )
    return widths


def choose_freedom(
    fit: Fit, jacobian: Jacobian, step: Array, residual: Array, is_early: bool
) -> None:
    """Set the priors, given the linear model with `trial_widths`, its step and what that leaves."""
    scene, exposures = fit.scene, fit.scene.exposures
    step = picked(step, jacobian.layout.of_frame)
    widths = exposures.widths.copy()
    if np.any(jacobian.widths[:, _TESTED]):
        sizes = _sizes_of_groups(fit, jacobian, step[:, _TESTED])
        widths[:, _TESTED] = sizes * (np.isin(_TESTED, own.STRETCH) | (not is_early))
    if not is_early:
        # What each star may have wrong, all may. Or a private error would hide the shared one.
        private = scene.noise.core * may_refine(scene)
        widths[:, own.STRETCH] = np.maximum(widths[:, own.STRETCH], private[:, None])
    is_measured = exposures.psfs.is_guess & may_refine(scene)
    widths[np.ix_(is_measured, own.STRETCH)] = priors.MEASURED_STRETCH
    if scene.has_wings:
        widths[np.ix_(is_measured, own.WINGS)] = priors.MEASURED_WINGS
    if may_refine(scene).any():
        widths[:, own.WHOLE :] = _widths_of_knots(scene, jacobian, residual, step[:, own.WHOLE :])
    if not scene.has_wings:
        widths[:, own.CORRECTION.reshape(own.LEVELS, -1)[1:]] = 0
    exposures.widths = widths


def _sizes_of_groups(fit: Fit, jacobian: Jacobian, step: Array) -> Array:
    """Give each group in turn the size with the highest evidence, if that is worth its price."""
    unknowns, now = jacobian.layout.of_frame[:, _TESTED], fit.scene.exposures.parameters[:, _TESTED]
    free, identity = unknowns >= 0, np.eye(len(_TESTED))
    scale = np.where(free, jacobian.widths[:, _TESTED], 1)
    both = free[:, :, None] & free[:, None]
    covariance = jacobian.held_covariance(
        np.where(free, unknowns, unknowns.max(axis=1, keepdims=True).clip(0))
    )
    posterior = np.linalg.inv(
        np.where(both, covariance / scale[:, :, None] / scale[:, None], identity)
    )
    # What the data say, in units of the trial widths. A free background takes a share of it.
    curvature = (posterior - identity) * _visible(fit)
    slope = (
        posterior @ (step / scale)[..., None] + (identity + curvature) @ (now / scale)[..., None]
    )[..., 0]

    def gain(widths: Array) -> Array:
        on = widths.any(axis=0)  # what is held in every frame adds nothing
        ratio = (widths / scale)[:, on, None]
        matrix = np.eye(on.sum()) + ratio * curvature[:, on][..., on] * ratio.mT
        pull = ratio * slope[:, on, None]
        return (pull.mT @ np.linalg.solve(matrix, pull))[:, 0, 0] - np.linalg.slogdet(matrix)[1]

    widths, best = np.zeros(now.shape), np.zeros(len(now))
    exposures = fit.scene.exposures
    was_free, is_whole = exposures.widths[:, _TESTED] > 0, exposures.psfs.optics.sides[:, 2] == 0
    small_field = is_whole * priors.EVEN_FIELD * exposures.psfs.fwhm / exposures.shapes.max(axis=1)
    for group, sizes in _GROUPS:
        member, start = (_TESTED[:, None] == group).any(axis=1) & free, widths
        # What is free stays so for less, or it would come and go.
        price = np.where(np.any(member & was_free, axis=1), 0.5, 1) * priors.FREEDOM
        least = best + price * (1 + small_field * (group[0] >= own.LINEAR[0]))
        for size in sizes if member.any() else ():
            trial = np.where(member, size, start)
            better = (found := gain(trial)) > least
            widths = np.where(better[:, None], trial, widths)
            best, least = np.where(better, found, best), np.maximum(found, least)
    return widths


def _visible(fit: Fit) -> float:
    """Give the share of what the stars say of their width that the background leaves."""
    scene, response = fit.scene, fit.responses[0]
    weights = scene.signal() ** 2 * ~scene.sources.is_galaxy + 1e-30
    visible = response.visible(response.band.smoothing, scene.grid.node_of(scene.sources.xy), 4)
    taken = 1 - np.sum(weights * visible) / (weights.sum() + 1e-30)
    return float(1 - taken / len(response.band.frames))


def _widths_of_knots(scene: Scene, jacobian: Jacobian, residual: Array, step: Array) -> Array:
    """Move the size of each level of the corrections towards MacKay's fixed point."""
    exposures, psfs, count = scene.exposures, scene.exposures.psfs, len(scene.exposures)
    envelope = psfs.envelope * may_refine(scene)[:, None]
    index = np.where(envelope > 0, np.arange(envelope.size).reshape(envelope.shape), -1)
    columns, sums = (
        CorrectionColumns(scene, index, jacobian.root_weight),
        np.zeros((3, envelope.size)),
    )
    columns.gather(residual, sums[0])
    columns.gather(np.ones_like(residual), sums[1], power=2)
    columns.gather(residual**2, sums[2], power=2)
    slope, curvature, scatter = (
        sums.reshape(3, *envelope.shape) * envelope ** np.array([1, 2, 2])[:, None, None]
    )

    def by_level(values: Array) -> Array:
        return values.reshape(count, own.LEVELS, -1).sum(axis=2)

    # A level that is held is freed if the residuals under the stars agree more than by chance.
    scatter = np.maximum(scatter, curvature)
    excess = by_level(slope**2 - scatter)
    is_shown = excess > priors.FREEDOM / 2 * np.sqrt(2 * _OVERLAP * by_level(scatter**2))
    squares = np.where(is_shown, excess, 0) / (_OVERLAP * by_level(curvature**2) + 1e-300)
    squares = np.maximum(squares, psfs.is_guess[:, None] * priors.MEASURED_CORRECTION**2)
    shape = count, own.LEVELS, -1
    unknowns, widths, values = (
        each.reshape(shape)
        for each in (
            jacobian.layout.of_frame[:, own.WHOLE :],
            jacobian.widths[:, own.WHOLE :],
            exposures.parameters[:, own.WHOLE :] + step,
        )
    )
    for f, level in np.argwhere(np.any(unknowns >= 0, axis=2)):
        free = unknowns[f, level] >= 0
        width = widths[f, level, free]
        # The share of each combination of knots that the data settle. The gauge is no finding.
        settled = np.eye(len(width)) - jacobian.held_covariance(
            unknowns[f, level, free]
        ) / np.outer(width, width)
        gauge = (
            psfs.gauge[f].reshape(-1, own.LEVELS, len(free))[:, level, free] * width / priors.GAUGE
        )
        held = np.sum(1 - 1 / (1 + np.linalg.eigvalsh(gauge @ gauge.T))) * (level == 0)
        freedom, signal = (max(each - held, 0) for each in (np.trace(settled), np.sum(settled**2)))
        # As for lambda, what noise alone would give is taken from both sides.
        excess = np.sum((values[f, level, free] / width) ** 2) - (freedom - signal)
        now = np.median(width / np.maximum(envelope.reshape(shape)[f, level, free], 1e-30)) ** 2
        if psfs.is_guess[f]:  # the usual size counts as one finding
            squares[f, level] = (
                now * max(excess, 0.1 * signal) + priors.MEASURED_CORRECTION**2
            ) / (signal + 1)
        else:
            squares[f, level] = (
                now * min(excess / signal, 10) if excess > 0.1 * signal > 0.05 else 0
            )
    sizes = np.repeat(
        np.minimum(np.sqrt(squares), np.where(psfs.is_guess, *_LARGEST_CORRECTIONS)[:, None]),
        envelope.shape[1] // own.LEVELS,
        axis=1,
    )
    return sizes * envelope * (sizes**2 * curvature > _LEAST_FREEDOM)
