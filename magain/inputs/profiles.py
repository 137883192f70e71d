"""Sampling of images and analytic models onto a `Profile`, and a profile's widths."""

from collections.abc import Callable

import astropy.units as u
import numpy as np
from astropy.modeling import CompoundModel, Model
from photutils.psf import GriddedPSFModel, ImagePSF
from scipy import ndimage
from scipy.interpolate import RectBivariateSpline

from magain.exceptions import InputError
from magain.inputs.model_parameters import leaves
from magain.solver.problem import Array, Profile

Brightness = Callable[[Array, Array], Array]

_X_NAMES, _Y_NAMES, _FLUX_NAMES = ("x_0", "x_mean"), ("y_0", "y_mean"), ("flux", "amplitude")
#: A model's stamp ends where this share of its light is left, or else at `_MAX_RADIUS`.
_NEGLIGIBLE_LIGHT = 1e-6
_MAX_RADIUS = 10  # in FWHM


def sample_image(
    image: Array, origin: Array, image_oversampling: Array, oversampling: int, max_radius: int
) -> Profile:
    """Interpolate an image by cubic splines, as `~photutils.psf.ImagePSF` does.

    Along an axis that is not oversampled they are quintic, since cubic ones would bias fluxes.
    ``origin`` and ``image_oversampling`` are in the array's order of axes, ``(y, x)``.
    """
    reach = np.maximum(origin, np.array(image.shape) - 1 - origin)
    edge = np.minimum(origin, np.array(image.shape) - 1 - origin) / image_oversampling
    on_samples = not np.any(image_oversampling % oversampling) and not np.any(origin % 1)
    if not on_samples:
        # The edge's samples keep their light by falling to zero gradually; quintics take longer.
        reach = reach + np.where(image_oversampling == 1, 3, 1)
    radius = min(int(np.ceil(np.max(reach / image_oversampling))), max_radius)
    offsets = np.arange(-radius * oversampling, radius * oversampling + 1) / oversampling

    edges = float(min(edge[1], radius)), float(min(edge[0], radius))
    padding = 16  # so that the conditions at the spline's ends do not reach the image
    image = np.pad(image, padding)
    y, x = (
        np.clip(centre + padding + offsets * step, 0, size - 1)
        for centre, step, size in zip(origin, image_oversampling, image.shape, strict=True)
    )
    if on_samples:
        return Profile(
            image[np.ix_(y.round().astype(int), x.round().astype(int))], oversampling, edges
        )
    rows, columns = map(np.arange, image.shape)
    along_y, along_x = (5 if each == 1 else 3 for each in image_oversampling)
    spline = RectBivariateSpline(rows, columns, image, kx=along_y, ky=along_x)
    return Profile(spline(y, x), oversampling, edges)


def sample_model(
    model: Model, what: str, oversampling: int, max_radius: int, *, integrate: bool
) -> Profile:
    """Sample an analytic model about its centre, with unit flux over the whole plane.

    ``integrate`` averages it over a pixel around each sample.
    """
    brightness = _centred(model, what)

    # A coarse polar grid finds the model's size, and the light in its far wings.
    radii = np.geomspace(0.01, 1e4, 400)
    angles = (np.arange(24) + 0.5) * 2 * np.pi / 24
    x, y = np.outer(radii, np.cos(angles)), np.outer(radii, np.sin(angles))
    values = brightness(x, y)
    light = values * radii[:, None] ** 2 * np.log(radii[1] / radii[0]) * 2 * np.pi / len(angles)
    if not light.sum() > 0:
        raise InputError(f"{what} has no flux near its centre. Check the model's parameters.")
    light_beyond = np.cumsum(np.abs(light).sum(axis=1)[::-1])[::-1] / light.sum()
    if light_beyond[radii > 1e3][0] > 0.05:
        raise InputError(
            f"{what} has no finite flux: it does not fall off far from its centre. "
            "Remove any constant term, or use steeper wings."
        )
    fwhm = 2 * radii[values.max(axis=1) >= values.max() / 2][-1]
    extent = min(radii[light_beyond > _NEGLIGIBLE_LIGHT][-1], _MAX_RADIUS * fwhm)
    radius = min(max(int(np.ceil(extent + 0.5 * integrate)), 2), max_radius)

    if integrate:
        samples = _pixel_averages(brightness, radius, oversampling, fwhm)
    else:
        offsets = np.arange(-radius * oversampling, radius * oversampling + 1) / oversampling
        samples = brightness(*np.meshgrid(offsets, offsets))
    outside = light[np.maximum(np.abs(x), np.abs(y)) > radius + 0.5 / oversampling].sum()
    return Profile(samples / (samples.sum() / oversampling**2 + outside), oversampling)


def includes_pixel_response(model: Model) -> bool:
    """Whether the model gives the light in a whole pixel, and not the brightness at a point."""
    return any(
        isinstance(part, (ImagePSF, GriddedPSFModel))
        or any(cls.__name__.endswith("PRF") for cls in type(part).__mro__)
        for part in leaves(model)
    )


def core_centre(profile: Profile) -> Array:
    """Return the ``(x, y)`` offset, in pixels, of the light above half the peak."""
    core = np.maximum(profile.samples - profile.samples.max() / 2, 0)
    offsets = (np.arange(len(core)) - len(core) // 2) / profile.oversampling
    return np.array([core.sum(axis=0) @ offsets, core.sum(axis=1) @ offsets]) / core.sum()


def directional_fwhm(profile: Profile) -> Array:
    """Return the FWHM, in pixels, through the core along 12 evenly spaced directions."""
    samples, half = profile.samples, profile.samples.max() / 2
    angles = np.arange(24) * np.pi / 12
    step = 0.25
    radii = np.arange(0, len(samples), step)
    x, y = core_centre(profile) * profile.oversampling + len(samples) // 2
    rays = ndimage.map_coordinates(
        samples, [y + np.outer(np.sin(angles), radii), x + np.outer(np.cos(angles), radii)], order=1
    )
    # The last crossing counts, so that a defocused ring has its outer width.
    last = np.minimum(len(radii) - 1 - np.argmax(rays[:, ::-1] >= half, axis=1), len(radii) - 2)
    inner, outer = rays[np.arange(len(rays)), [last, last + 1]]
    crosses = inner >= half
    reach = np.zeros(len(rays))
    reach[crosses] = (
        radii[last[crosses]] + step * (inner - half)[crosses] / (inner - outer)[crosses]
    )
    widths = reach.reshape(2, -1).sum(axis=0) / profile.oversampling
    return np.where(widths > 0, widths, profile.fwhm)  # a cut between two peaks meets neither


def _pixel_averages(brightness: Brightness, radius: int, oversampling: int, fwhm: float) -> Array:
    """Integrate by Simpson's rule, on a grid that is finer for a sharper model."""
    stride = int(np.clip(np.ceil(4 / fwhm), 1, 16))
    intervals = stride * oversampling
    weights = np.r_[1, np.tile([4, 2], intervals // 2)[:-1], 1] / (3 * intervals)
    reach = radius * intervals + intervals // 2
    offsets = np.arange(-reach, reach + 1) / intervals
    samples = brightness(*np.meshgrid(offsets, offsets))
    for axis in 0, 1:
        windows = np.lib.stride_tricks.sliding_window_view(samples, len(weights), axis=axis)
        samples = (windows[::stride] if axis == 0 else windows[:, ::stride]) @ weights
    return samples


def _centred(model: Model, what: str) -> Brightness:
    """Return the model as a function of the offset from its own position."""
    if (model.n_inputs, model.n_outputs, len(model)) != (2, 1, 1):
        raise InputError(f"{what} must be a single 2-D model, not this {type(model).__name__}.")
    compound = isinstance(model, CompoundModel)
    x_0, y_0 = _position(model) if compound else (0.0, 0.0)
    parameters = [] if compound else [_centred_parameter(model, n, what) for n in model.param_names]

    def brightness(x: Array, y: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                values = model(x + x_0, y + y_0) if compound else model.evaluate(x, y, *parameters)
        except u.UnitsError as error:
            raise InputError(f"{what} must take positions in pixels, with no unit.") from error
        values = np.asarray(values, dtype=float)
        if not np.isfinite(values).all():
            raise InputError(f"{what} gives NaN or infinite values. Check its parameters.")
        return values

    return brightness


def _position(model: CompoundModel) -> tuple[float, float]:
    """Return the position that photutils' ``make_psf_model`` names, or else the first part's."""
    if hasattr(model, "x_name"):
        return getattr(model, model.x_name).value, getattr(model, model.y_name).value
    for part in leaves(model):
        for x_name, y_name in zip(_X_NAMES, _Y_NAMES, strict=True):
            if x_name in part.param_names and y_name in part.param_names:
                return getattr(part, x_name).value, getattr(part, y_name).value
    return 0.0, 0.0


def _centred_parameter(model: Model, name: str, what: str) -> float | u.Quantity:
    parameter = getattr(model, name)
    if name in _X_NAMES + _Y_NAMES:
        return 0.0
    if name in _FLUX_NAMES:
        return 1.0
    if parameter.unit in (None, u.pix, u.dimensionless_unscaled):
        return parameter.value
    if name == "theta":
        return parameter.quantity
    raise InputError(f"{what} has its {name} in '{parameter.unit}'. Give its sizes in pixels.")
