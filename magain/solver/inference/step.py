"""One Gauss-Newton step on the background and all other unknowns together."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from magain.solver.inference.jacobian import LONGEST_MOVE, LONGEST_RESHAPING, Jacobian
from magain.solver.inference.layout import picked
from magain.solver.inference.system import BackgroundSystem
from magain.solver.model import parameters as own
from magain.solver.model import priors
from magain.solver.model.scene import Scene
from magain.solver.model.wings import BETAS, USUAL_SHARES
from magain.solver.problem import Array

_LONGEST_STRETCH, _MOST_STRETCH = 0.1, 0.45
_MOST_SHARES = 1.15  # above 1, so that one may grow as another falls
_LEAST_REACH = 0.01


def take_step(
    scene: Scene, system: BackgroundSystem, relative: float, absolute: float, most: int
) -> float:
    """Lower the objective by one step, and give the fall that the linear model foresaw.

    The tolerances are those of `BackgroundSystem.solve`.
    """
    jacobian = system.jacobian
    residual = jacobian.whitened(scene.exposures.residual)
    downhill = jacobian.transposed(residual) + jacobian.pull
    low, high = _room(scene, jacobian)
    # What presses against a bound is left out, or the others would make up for its step in vain.
    _hold(jacobian, np.where(downhill > 0, high, -low) < 1e-3 * np.minimum(high - low, 1e-3))
    penalty = system.penalised(scene.background)
    if scene.floor is not None:
        penalty -= scene.grid.spectrum(scene.floor_weight * scene.depth())
    unexplained = residual.copy()
    jacobian.project_out(unexplained, jacobian.pull)
    change = system.solve(system.back_project(unexplained) - penalty, relative, absolute, most)
    seen = system.whitened(change)
    update = _bounded(jacobian, downhill - jacobian.transposed(seen), low, high)
    # The background's step makes up for that of the PSF and the components, so it shrinks with it.
    excess = _excess(scene, jacobian, update)
    change, update = change / excess, np.clip(update / excess, low, high)
    foreseen = (
        update @ downhill
        + (np.sum(seen * residual) - system.dot(penalty, change) * excess) / excess
    )
    if not np.isfinite(foreseen):  # rounding has broken the factor; the scene is kept
        system.has_converged = False
        return 0.0
    return _descend(scene, jacobian, change, update, float(foreseen))


def _room(scene: Scene, jacobian: Jacobian) -> tuple[Array, Array]:
    """Give how far each unknown may step, down and up."""
    sources, layout, fwhm = scene.sources, jacobian.layout, scene.grid.fwhm
    low, high = np.full((2, jacobian.size + 1), [[-np.inf], [np.inf]])

    def limit(
        unknowns: Array, down: Array | float, up: Array | float, longest: Array | float
    ) -> None:
        low[unknowns] = np.minimum(np.maximum(down, -longest), 0)
        high[unknowns] = np.maximum(np.minimum(up, longest), 0)

    reach = sources.reach.copy()
    if scene.is_pinned:
        given = sources.xy[sources.given]
        reach[sources.given] *= KDTree(given).query(given, [2])[0][:, 0] > fwhm
    reach, last = reach[:, None] + 1e-9, np.array(scene.grid.frame_shape[::-1]) - 1
    margin = (0.5 + fwhm) * np.where(sources.is_galaxy, 4, 1)[:, None]
    limit(
        layout.of_xy, -margin - sources.xy, last + margin - sources.xy, LONGEST_MOVE * fwhm * reach
    )
    least, most = priors.shape_bounds(sources.is_galaxy, fwhm, last.max())
    limit(layout.of_shape, least - sources.shape, most - sources.shape, LONGEST_RESHAPING * reach)
    # Or two given or variable sources could merge into a dipole of boundless fluxes.
    may_sink = (sources.given | sources.variable | scene.found_may_sink)[:, None]
    least = np.where(may_sink, _least_fluxes(scene) - sources.fluxes, -np.inf)
    for band in scene.bands:
        constant = np.ix_(~sources.variable, band.frames)
        least[constant] = least[constant].min(axis=1, keepdims=True)
    limit(layout.of_flux, least, np.inf, np.inf)
    if not scene.found_may_sink:  # one that was found may fade, but a negative one only cancels
        found, share = ~sources.given & ~sources.variable, np.where(sources.is_galaxy, -0.7, -0.95)
        for band in scene.bands:
            fluxes = sources.fluxes[found][:, band.frames].mean(axis=1)
            limit(layout.of_flux[found, band.frames[0]], share[found] * fluxes, np.inf, np.inf)
    stretch = scene.exposures.parameters[:, own.STRETCH_TERMS]
    limit(
        layout.of_frame[:, own.STRETCH_TERMS],
        -_MOST_STRETCH - stretch,
        _MOST_STRETCH - stretch,
        np.inf,
    )
    shares = USUAL_SHARES[1:] + scene.exposures.parameters[:, own.WINGS]
    spare = (
        _MOST_SHARES - shares.sum(axis=1, keepdims=True)
    ) / 2  # the first profile's is what is left
    most = np.minimum(
        spare, np.where(scene.has_wings | (BETAS[1:] > BETAS[0]), 1, USUAL_SHARES[1:] - shares)
    )
    limit(layout.of_frame[:, own.WINGS], -shares, most, np.inf)
    # One source in the place of a variable pair would draw the frames apart.
    shifts = scene.exposures.parameters[:, own.SHIFT]
    most = scene.longest_shift * scene.exposures.psfs.fwhm[:, None]
    limit(layout.of_frame[:, own.SHIFT], -most - shifts, most - shifts, np.inf)
    limit(layout.of_offset, -np.inf, np.inf, LONGEST_MOVE * fwhm)
    for component, unknowns in zip(scene.components, layout.of_component, strict=True):
        down, up = component.room
        limit(unknowns, down, up, np.inf)
    return low[:-1], high[:-1]


def _least_fluxes(scene: Scene) -> Array:
    """Give how negative each source may be: far beyond the noise only where the data are dark."""
    exposures, xy = scene.exposures, scene.sources.xy
    light = exposures.at(exposures.data - exposures.extended - exposures.galaxies, xy)
    noise = np.sqrt(np.minimum(exposures.at(scene.noise.of_counts, xy), 1e30) * scene.noise.factor)
    return (3 * np.minimum(light, 0) - 10 * noise) / exposures.psfs.peak


def _hold(jacobian: Jacobian, held: Array) -> None:
    if held.any():
        jacobian.damping[held] += 1e8 * (jacobian.normal.diagonal + jacobian.damping)[held]
        jacobian.normal.factorise(jacobian.damping)


def _bounded(jacobian: Jacobian, right: Array, low: Array, high: Array) -> Array:
    """Solve for the unknowns; pin those that go too far at their bound, and solve again.

    Merely cutting one source's step short would leave its neighbours' steps making up for a
    move that did not happen.
    """
    update, (pins, targets) = jacobian.normal.solve(right), np.zeros((2, jacobian.size))
    curvature = jacobian.normal.diagonal + jacobian.damping
    for _ in range(2):
        bounded = np.clip(update, low, high)
        beyond = (bounded - update) ** 2 * curvature > 1 + 0.01 * bounded**2 * curvature
        if not beyond.any():
            break
        pins[beyond], targets[beyond] = 1e3 * curvature[beyond], bounded[beyond]
        jacobian.normal.factorise(jacobian.damping + pins)
        update = jacobian.normal.solve(right + pins * targets)
    return update


def _excess(scene: Scene, jacobian: Jacobian, update: Array) -> float:
    """Shorten the steps of frames that go too far; give the factor by which all are too long."""
    layout, fwhm = jacobian.layout, scene.exposures.psfs.fwhm
    longest = np.full((len(fwhm), own.WHOLE), np.inf)
    longest[:, np.r_[own.SHIFT, own.TURN]] = LONGEST_MOVE * fwhm[:, None]
    longest[:, own.STRETCH_TERMS], longest[:, np.r_[own.SCALE, own.WINGS]] = _LONGEST_STRETCH, 0.5
    of_frames = np.max(
        np.abs(picked(update, layout.of_frame[:, : own.WHOLE])) / longest, axis=1, initial=1
    )
    parts = zip(scene.components, layout.of_component, strict=True)
    common = max(
        [
            np.median(of_frames),
            *(np.max(np.abs(update[n]) / each.longest_steps, initial=1) for each, n in parts),
        ]
    )
    f, column = np.nonzero(layout.of_frame >= 0)
    update[layout.of_frame[f, column]] /= np.maximum(of_frames / common, 1)[f]
    return float(common)


def _mover(scene: Scene, jacobian: Jacobian) -> Callable[[Array, Array], float]:
    """Make a function that moves the scene from where it is now, and gives the new objective."""
    sources, exposures, layout = scene.sources, scene.exposures, jacobian.layout
    background, xy, fluxes, shape = scene.background, sources.xy, sources.fluxes, sources.shape
    components, offset, parameters = scene.components, scene.offset, exposures.parameters
    psfs, amplitudes = exposures.psfs, exposures.psfs.optics.amplitudes[:, 0].copy()
    total = np.abs(fluxes).sum(axis=1) + 1e-30

    def move(change: Array, update: Array) -> float:
        step = picked(update, layout.of_frame)
        gained, norm = 1 + step[:, own.SCALE[0]], psfs.norm(parameters)
        step[:, own.SCALE[0]] += psfs.norm(parameters + step) / norm - 1
        exposures.set_parameters(parameters + step * (exposures.widths > 0))
        # The data fix a star's core, so its amplitude is what changes linearly, and not its flux.
        kept = amplitudes / psfs.optics.amplitudes[:, 0]
        more = update[layout.of_flux] * sources.present
        sources.fluxes = scene.rescale_stars(gained * kept, fluxes.copy()) + scene.rescale_stars(
            kept, more
        )
        # What the linear model solved for is flux times move.
        growth = np.maximum(np.abs(fluxes + more).sum(axis=1) / total, 1)[:, None]
        scene.offset = offset + (update[layout.of_offset] if len(layout.of_offset) else 0)
        sources.xy = (
            xy + update[layout.of_xy] / growth + sources.anchored[:, None] * (scene.offset - offset)
        )
        sources.shape = shape + picked(update, layout.of_shape) / growth
        scene.components = [
            each.shifted(update[n]) for each, n in zip(components, layout.of_component, strict=True)
        ]
        scene.background = background + change
        scene.draw_sources()
        scene.draw_background()
        return scene.objective() + scene.prior_cost()

    return move


def _descend(
    scene: Scene, jacobian: Jacobian, change: Array, update: Array, foreseen: float
) -> float:
    """Take as much of the step as lowers the objective."""
    sources, start, move = scene.sources, scene.sources.xy, _mover(scene, jacobian)
    before, room = scene.objective() + scene.prior_cost(), _room(scene, jacobian)
    # Faint stars follow the PSF's correction without a say in it, which may cost them a little.
    slack = 1e-3 + 1e-7 * before + 0.02 * np.sum(jacobian.correction.index >= 0) ** 0.5
    for share in 1.0, 0.4, 0.1, 0.0:
        after = move(share * change, share * update)
        if share == 1 and before - after < 0.5 * foreseen - slack:
            # Unknowns that make up for each other do so along a curve. One more solve finds it.
            pull = jacobian.pull - jacobian.damping * update
            for unknowns, rows in jacobian.ties:
                pull[unknowns] -= (rows @ update[unknowns]) @ rows
            bend = jacobian.normal.solve(
                jacobian.transposed(jacobian.whitened(scene.exposures.residual)) + pull
            )
            bent = move(change, np.clip(update + bend, *room))
            after = bent if bent < after or after > before + slack else move(change, update)
        if after < before + slack:
            break
    moves = sources.xy - start
    # A source that turns back has overshot.
    turned = np.sum(moves * sources.move, axis=1) < -0.5 * np.sum(sources.move**2, axis=1)
    sources.reach = np.clip(
        sources.reach * (np.where(turned, 0.5, 1.5) if share == 1 else 0.4), _LEAST_REACH, 1
    )
    sources.move = moves
    return max(before - after, 0.0 if share == 1 else 0.3 * foreseen)
