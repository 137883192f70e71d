"""The steps from a call's arguments to what the solver is given."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from magain.exceptions import InputError, MagainWarning
from magain.flags import SourceFlag
from magain.inputs.affine import Affine
from magain.inputs.background import background_notes, parse_background
from magain.inputs.components import parse_components
from magain.inputs.frame import Image
from magain.inputs.job import Job, Observation, Scene, unseen_pixels
from magain.inputs.limits import check_draws, check_size
from magain.inputs.priors import parse_priors
from magain.inputs.psf import PSF
from magain.inputs.resolution import gaussian_resolution, parse_resolution
from magain.inputs.series import Variation
from magain.inputs.settings import Options, parse_switch, solver_gain, solver_settings
from magain.inputs.sources import Sources, parse_sources
from magain.inputs.tiles import choose_tile_size, obstacle_to_tiling
from magain.solver.problem import Frame, Start


def observe(
    image: Image, psf: PSF, options: Options, affine: Affine, factor: float = 1.0
) -> Observation:
    """Put a frame and its PSF, given or measured, in the solver's terms."""
    gain = solver_gain(options, image)
    for_solver = Frame(
        image.data if factor == 1 else image.data * factor,
        image.variance if factor == 1 else image.variance * factor**2,
        psf.profile,
        variance_is_guess=image.variance_is_guess,
        gain=gain if gain is None or factor == 1 else gain / factor,
        matrix=affine.matrix,
        offset=affine.offset,
        psf_grid=psf.grid,
        psf_detail=psf.detail,
        psf_is_measured=psf.is_measured_apart,
        psf_is_fixed=not options.refine_psf,
    )
    return Observation(image, psf, for_solver, image, factor)


def check_scene(reference: Image, options: Options, scene: Scene) -> Sources:
    """Refuse what `plan_job` would whatever the PSF, before time is spent on measuring one.

    The sources that are returned are screened only roughly.
    """
    any_fwhm = 3.0
    check_draws(options.draws, reference.shape, options.oversampling)
    parse_switch("search", scene.search)
    fit_offset = parse_switch("fit_offset", scene.fit_offset)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MagainWarning)  # `plan_job` will give them
        given = parse_sources(scene.sources, reference, any_fwhm)
        parse_priors(scene.sources, given, reference, np.zeros(len(given.flags), bool), fit_offset)
        parse_components(scene.components, reference)
        parse_background(scene.background, reference, options.oversampling)
        solver_settings(options, reference, gaussian_resolution(any_fwhm))
    return given


def check_for_bands(options: Options, scene: Scene) -> None:
    """Refuse what is in the unit of one band, and would be forced on all."""
    obstacles = {
        "`components`": scene.components is not None,
        "A fixed `background`": not isinstance(scene.background, str),
        "A number or a map for `smoothing`": not isinstance(options.smoothing, str),
    }
    if name := next((name for name, holds in obstacles.items() if holds), None):
        raise InputError(
            f"{name} would suit only one of the `bands`. Leave it out, or fit each band by itself."
        )


def plan_job(
    observations: Sequence[Observation],
    options: Options,
    scene: Scene,
    variation: Variation,
    tile_size: int | None = None,
) -> Job:
    """Do what is needed once for the scene. The reference frame comes first."""
    reference = observations[0]
    image, psf = reference.image, reference.psf
    check_draws(options.draws, image.shape, options.oversampling)
    search = parse_switch("search", scene.search) or scene.sources is None
    fit_offset = parse_switch("fit_offset", scene.fit_offset)
    sharpest = min(observations, key=lambda each: each.psf.sharpest.fwhm / each.affine.zoom)
    resolution, notes = parse_resolution(
        options.resolution,
        sharpest.psf.sharpest,
        options.oversampling,
        image.sky,
        sharpest.affine.zoom,
    )
    unseen, bands = unseen_pixels(observations), {each.frame.band for each in observations}
    given = parse_sources(scene.sources, replace(image, masked=unseen), psf.fwhm)
    variable, present = variation.of_sources(len(given.flags))
    present = present[:, [each.index for each in observations]]
    given.flags[~present.any(axis=1)] |= int(SourceFlag.ABSENT)
    positions = given.positions[given.usable]

    settings = replace(
        solver_settings(options, image, resolution),
        variable=variation.by_default,
        fit_flux_scale=variation.fit_flux_scale and len(observations) > len(bands),
        background=parse_background(scene.background, image, options.oversampling),
    )
    may_find_constant = search and not settings.variable
    if settings.fit_flux_scale and variable[given.usable].all() and not may_find_constant:
        raise InputError(
            "flux_scale='fit' needs a constant point source, and there is none. Mark some as "
            "false in a column 'variable' of `sources`, or give a number for each frame."
        )
    priors = parse_priors(scene.sources, given, image, variable, fit_offset)
    scaled = replace(image, data=reference.frame.data, variance=reference.frame.variance)
    models, components = parse_components(scene.components, scaled)
    start = Start(
        positions,
        search,
        variable=variable[given.usable],
        present=present[given.usable],
        priors=priors,
        components=components,
    )
    notes = (*notes, *given.notes, *background_notes(settings.background))

    frames, advice = [each.frame for each in observations], ""
    tile_size = choose_tile_size(frames, tile_size)
    if tile_size and (obstacle := obstacle_to_tiling(frames, settings, start)):
        notes = (*notes, f"With {obstacle}, the frame is fitted whole and not in tiles.")
        tile_size, advice = None, f" {notes[-1]}"
    check_size(image.shape, options.oversampling, psf.fwhm, len(positions), tile_size, advice)
    return Job(options, given, settings, start, notes, unseen, models, tile_size)
