"""The steps from a call's arguments to what the solver is given."""

from dataclasses import dataclass
from typing import Any

from magain.inputs.first_guess import first_guess
from magain.inputs.frame import Image, parse_frame
from magain.inputs.limits import check_size
from magain.inputs.psf import PSF, parse_psf
from magain.inputs.resolution import parse_resolution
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


def parse_observation(frame: Any, psf: Any, region: Any, options: Options) -> Observation:
    """Do what each frame needs on its own."""
    image = parse_frame(frame, region, options.oversampling)
    sampled = parse_psf(psf, image.shape, image.origin)
    for_solver = Frame(
        image.data,
        image.variance,
        sampled.profile,
        variance_is_guess=image.variance_is_guess,
        gain=solver_gain(options, image),
    )
    return Observation(image, sampled, for_solver)


def plan_job(reference: Observation, options: Options, sources: Any, search: Any) -> Job:
    """Do what is needed once for the scene."""
    image, psf = reference.image, reference.psf
    search = parse_switch("search", search) or sources is None
    resolution, notes = parse_resolution(
        options.resolution, psf.profile, options.oversampling, image.sky
    )
    given = parse_sources(sources, image, psf.fwhm)
    positions = given.positions[given.usable]
    check_size(image.shape, options.oversampling, psf.fwhm, len(positions))
    settings = solver_settings(options, image, resolution)
    start = first_guess(image, psf.fwhm, positions) if search else Start(positions)
    return Job(options, given, settings, start, notes)
