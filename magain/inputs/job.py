"""The steps from a call's arguments to what the solver is given."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

from magain.exceptions import MagainWarning
from magain.inputs.first_guess import first_guess
from magain.inputs.frame import Image
from magain.inputs.limits import check_size
from magain.inputs.psf import PSF
from magain.inputs.resolution import gaussian_resolution, parse_resolution
from magain.inputs.settings import Options, parse_switch, solver_gain, solver_settings
from magain.inputs.sources import Sources, parse_sources
from magain.solver.problem import Frame, Settings, Start


@dataclass(frozen=True)
class Observation:
    """One frame with its PSF."""

    image: Image
    psf: PSF
    #: The same, in the solver's terms.
    frame: Frame


@dataclass(frozen=True)
class Job:
    """What is to be fitted, on the grid of a reference frame."""

    options: Options
    sources: Sources
    settings: Settings
    start: Start
    notes: tuple[str, ...]


def observe(image: Image, psf: PSF, options: Options) -> Observation:
    """Put a frame and its PSF, given or measured, in the solver's terms."""
    for_solver = Frame(
        image.data,
        image.variance,
        psf.profile,
        variance_is_guess=image.variance_is_guess,
        gain=solver_gain(options, image),
        psf_grid=psf.grid,
        psf_is_guess=psf.is_guess,
    )
    return Observation(image, psf, for_solver)


def check_job(reference: Image, options: Options, sources: Any, search: Any) -> None:
    """Refuse what `plan_job` would whatever the PSF, before time is spent on measuring one."""
    any_fwhm = 3.0
    parse_switch("search", search)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MagainWarning)  # `plan_job` will give them
        parse_sources(sources, reference, any_fwhm)
        solver_settings(options, reference, gaussian_resolution(any_fwhm))


def plan_job(reference: Observation, options: Options, sources: Any, search: Any) -> Job:
    """Do what is needed once for the scene."""
    image, psf = reference.image, reference.psf
    search = parse_switch("search", search) or sources is None
    resolution, notes = parse_resolution(
        options.resolution, psf.sharpest, options.oversampling, image.sky
    )
    given = parse_sources(sources, image, psf.fwhm)
    positions = given.positions[given.usable]
    check_size(image.shape, options.oversampling, psf.fwhm, len(positions))
    settings = solver_settings(options, image, resolution)
    if psf.is_guess:
        settings = replace(settings, refine_psf=True)
    start = first_guess(image, psf.fwhm, positions, psf.sources) if search else Start(positions)
    return Job(options, given, settings, start, notes)
