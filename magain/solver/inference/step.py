"""One Gauss-Newton step on the background and the sources together."""

import numpy as np

from magain.solver.inference.jacobian import Jacobian
from magain.solver.inference.layout import Layout
from magain.solver.inference.preconditioner import Preconditioner
from magain.solver.inference.system import BackgroundSystem
from magain.solver.model.components import Analytic
from magain.solver.model.exposure import SKY, Exposure
from magain.solver.model.psf import LARGEST_SHAPE, SHAPE_SIZE
from magain.solver.model.scene import LONGEST_MOVE, Scene
from magain.solver.problem import Array

_LONGEST_SHAPE_STEP = 0.1


def take_step(
    scene: Scene, preconditioner: Preconditioner, relative: float, absolute: float
) -> float:
    """Lower the objective by one step, and return by how much.

    The tolerances are those of `BackgroundSystem.solve`.
    """
    jacobian = Jacobian(scene, scene.sources.reach)
    system = BackgroundSystem(scene, jacobian, preconditioner)
    residuals = [
        (frame.root_weight * exposure.residual).astype(np.float32)
        for frame, exposure in zip(jacobian.frames, scene.exposures, strict=True)
    ]
    downhill = jacobian.transposed(residuals) + jacobian.pull
    _hold(jacobian, _shapes_at_bounds(scene, jacobian.layout, downhill))
    penalty = scene.penalty.adjoint(scene.smoothing * scene.penalty(scene.background))
    if scene.floor is not None:
        penalty -= scene.grid.spectrum(scene.floor_weight * scene.depth())
    for _ in range(3):
        unexplained = [image.copy() for image in residuals]
        jacobian.project_out(unexplained, jacobian.pull)
        change = system.solve(system.back_project(unexplained) - penalty, relative, absolute)
        rest = [a - b for a, b in zip(residuals, system.whitened(change), strict=True)]
        right = jacobian.transposed(rest) + jacobian.pull
        if not scene.components or not _hold(
            jacobian, _components_at_bounds(scene, jacobian, right)
        ):
            break
    if len(scene.exposures) <= 2 or scene.components:
        # The background's step makes up for that of these parameters, so it shrinks with theirs.
        excess = _largest_excess(scene, jacobian.layout, jacobian.normal.solve(right))
        change, right = change / excess, right / excess
    metric = preconditioner.metric
    update = _bounded_update(scene, jacobian, right)
    fall, moved = _descend(scene, jacobian.layout, change, update, metric)
    if not moved:  # the sources' bounds spoilt the step; without the background's part they cannot
        jacobian.normal.factorise(jacobian.damping)
        update = _bounded_update(scene, jacobian, downhill)
        fall += _descend(scene, jacobian.layout, 0 * change, update, metric)[0]
    return fall


def _hold(jacobian: Jacobian, held: Array) -> bool:
    """Take some unknowns out of the step, and say if any were still in it."""
    held = held & (jacobian.damping < 1e5 * jacobian.normal.diagonal)
    if held.any():
        jacobian.damping[held] += 1e8 * jacobian.normal.diagonal[held]
        jacobian.normal.factorise(jacobian.damping)
    return bool(held.any())


def _shapes_at_bounds(scene: Scene, layout: Layout, downhill: Array) -> Array:
    pressing = np.zeros(layout.size, bool)
    for exposure, free, own in zip(scene.exposures, layout.free, layout.of_frame, strict=True):
        now = exposure.parameters[free]
        pressing[own] = (
            (free < SHAPE_SIZE) & (np.abs(now) > 0.999 * LARGEST_SHAPE) & (downhill[own] * now > 0)
        )
    return pressing


def _components_at_bounds(scene: Scene, jacobian: Jacobian, right: Array) -> Array:
    """Judge these by the whole step: the background often reverses their own gradient."""
    update, pressing = jacobian.normal.solve(right), np.zeros(jacobian.size, bool)
    for component, own in zip(scene.components, jacobian.layout.of_component, strict=True):
        scales = component.component.scales[component.free]
        pressing[own] = component.room_for(update[own]) <= 1e-3 * scales
    return pressing


def _largest_excess(scene: Scene, layout: Layout, update: Array) -> float:
    frames = zip(scene.exposures, layout.free, layout.of_frame, strict=True)
    components = zip(scene.components, layout.of_component, strict=True)
    return max(
        [_excess(each, free, update[own]) for each, free, own in frames if len(layout.free) <= 2]
        + [_component_excess(each, update[own]) for each, own in components]
    )


def _component_excess(component: Analytic, step: Array) -> float:
    scales = component.component.scales[component.free]
    longest = np.clip(component.room_for(step), 1e-3 * scales, component.longest_steps)
    return float(np.max(np.abs(step) / longest, initial=1))


def _excess(exposure: Exposure, free: Array, step: Array) -> float:
    """Give the factor, 1 or more, by which a step of a frame's parameters is too long."""
    room = LARGEST_SHAPE - np.sign(step) * exposure.parameters[free]
    of_shape = np.clip(room, 0.1 * _LONGEST_SHAPE_STEP, _LONGEST_SHAPE_STEP)
    of_others = np.where(free < SKY[0], LONGEST_MOVE * exposure.fwhm, np.inf)
    longest = np.where(free < SHAPE_SIZE, of_shape, of_others)
    return float(np.max(np.abs(step) / longest, initial=1))


def _bounded_update(scene: Scene, jacobian: Jacobian, right: Array) -> Array:
    """Solve for the unknowns; pin those that go too far at their bound, and solve again.

    Merely cutting one source's step short would leave its neighbours' steps making up for a
    move that did not happen.
    """
    update = jacobian.normal.solve(right)
    stiff = 1e3 * (jacobian.normal.diagonal + jacobian.damping)
    pins, targets = np.zeros(jacobian.size), np.zeros(jacobian.size)
    for _ in range(2):
        bounded = _within_bounds(scene, jacobian, update)
        beyond = np.abs(bounded - update) > 0.1 * np.abs(bounded)
        if not beyond.any():
            break
        pins[beyond], targets[beyond] = stiff[beyond], bounded[beyond]
        jacobian.normal.factorise(jacobian.damping + pins)
        update = jacobian.normal.solve(right + pins * targets)
    return _within_bounds(scene, jacobian, update)


def _within_bounds(scene: Scene, jacobian: Jacobian, update: Array) -> Array:
    sources, layout, bounded = scene.sources, jacobian.layout, update.copy()
    moves = update[layout.of_xy]
    moves /= np.maximum(1, np.hypot(*moves.T) / sources.reach)[:, None]
    margin = 0.5 + scene.grid.fwhm
    last = np.array(scene.grid.frame_shape[::-1]) - 1
    low, high = np.minimum(-margin - sources.xy, 0), np.maximum(last + margin - sources.xy, 0)
    bounded[layout.of_xy] = np.clip(moves, low, high)
    # A source of the search's may fade, but a negative one would only cancel a neighbour.
    found = ~sources.given & ~sources.variable
    fluxes = layout.of_flux[found, 0]
    bounded[fluxes] = np.maximum(update[fluxes], -0.95 * sources.flux[found])
    for exposure, free, own in zip(scene.exposures, layout.free, layout.of_frame, strict=True):
        # They are strongly correlated, so only a step shortened as a whole still leads downhill.
        step, now = update[own] / _excess(exposure, free, update[own]), exposure.parameters[free]
        largest = np.where(free < SHAPE_SIZE, LARGEST_SHAPE, np.inf)
        bounded[own] = np.clip(step, -largest - now, largest - now)
    for component, own in zip(scene.components, layout.of_component, strict=True):
        step = update[own] / _component_excess(component, update[own])
        bounded[own] = np.clip(step, *component.room)
    longest = LONGEST_MOVE * scene.grid.fwhm
    bounded[layout.of_offset] = np.clip(update[layout.of_offset], -longest, longest)
    return bounded


def _descend(
    scene: Scene, layout: Layout, change: Array, update: Array, metric: Array
) -> tuple[float, bool]:
    """Take as much of the step as lowers the objective; give the fall, and whether any did."""
    sources, exposures = scene.sources, scene.exposures
    background, xy, fluxes = scene.background, sources.xy, sources.fluxes
    components, offset = list(zip(scene.components, layout.of_component, strict=True)), scene.offset
    parameters = np.array([exposure.parameters for exposure in exposures])
    blurs, own_steps = [exposure.blur for exposure in exposures], np.zeros_like(parameters)
    for step, free, own in zip(own_steps, layout.free, layout.of_frame, strict=True):
        step[free] = update[own]
    flux_step, moves = update[layout.of_flux] * sources.present, update[layout.of_xy]
    # What the linear model solved for is flux times move.
    growth = np.abs(fluxes + flux_step).sum(axis=1) / (np.abs(fluxes).sum(axis=1) + 1e-30)
    moves /= np.maximum(growth, 1)[:, None]
    shift = update[layout.of_offset] if len(layout.of_offset) else np.zeros(2)
    moves += scene.anchored[:, None] * shift
    before, first_rise = scene.objective() + scene.prior_cost(), 0.0
    for share in (1.0, 0.4, 0.1, 0.0):
        scene.background = background + share * change
        scene.components = [each.moved(share * update[own], metric) for each, own in components]
        scene.offset = offset + share * shift
        sources.xy, sources.fluxes = xy + share * moves, fluxes + share * flux_step
        moved = zip(exposures, parameters + share * own_steps, blurs, strict=True)
        for exposure, values, blur in moved:
            exposure.set_parameters(values)
            if not share:  # one that is moved there and back differs by a little
                exposure.blur = blur
        scene.draw_points()
        scene.draw_background()
        fall = before - scene.objective() - scene.prior_cost()
        if fall > -1e-3:
            break
        first_rise = first_rise or -fall
    # A source that turns back has overshot.
    turned = np.sum(moves * sources.move, axis=1) < -0.5 * np.sum(sources.move**2, axis=1)
    longest = LONGEST_MOVE * scene.grid.fwhm
    factor = np.where(turned, 0.5, 1.5) if share == 1 else 0.5
    sources.reach = np.clip(factor * sources.reach, longest / 30, longest)
    sources.move = share * moves
    for exposure, step in zip(exposures, own_steps, strict=True):
        exposure.shape_has_settled = bool(np.abs(step[:SHAPE_SIZE]).max() < _LONGEST_SHAPE_STEP / 2)
    # A step cut short says little of how near the minimum is.
    return max(fall, 0.1 * first_rise), share > 0
