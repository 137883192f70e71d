"""The method's options: checked when they are given, and put in the solver's terms per frame."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, cast, get_args

import astropy.units as u
import numpy as np
from astropy.modeling import Model
from astropy.nddata import NDData

from magain.exceptions import InputError
from magain.inputs.arrays import as_floats
from magain.inputs.frame import Image
from magain.inputs.limits import MAX_OVERSAMPLING
from magain.inputs.units import Units
from magain.solver.problem import Array, Profile, Progress, Settings, SmoothingRule


@dataclass(frozen=True)
class Options:
    """The user's options, as far as they can be checked without a frame."""

    oversampling: int
    resolution: float | u.Quantity | Model | None
    smoothing: SmoothingRule | Array | u.Quantity
    refine_psf: bool
    psf_error: float | None
    fit_noise_correlation: bool
    threshold: float
    gain: float | u.Quantity | None
    zero_point: float | None
    positive: bool
    covariance: bool
    draws: int

    def as_json(self) -> dict[str, Any]:
        """Return plain values under the constructor's names; a model or a map is only named."""
        return {
            "oversampling": self.oversampling,
            "resolution": _plain(self.resolution),
            "smoothing": _plain(self.smoothing),
            "refine_psf": self.refine_psf,
            "psf_error": "fit" if self.psf_error is None else self.psf_error,
            "noise_correlation": "fit" if self.fit_noise_correlation else None,
            "threshold": self.threshold,
            "gain": _plain(self.gain),
            "zero_point": self.zero_point,
            "positive": self.positive,
            "covariance": self.covariance,
            "draws": self.draws,
        }


def parse_options(
    *,
    oversampling: Any,
    resolution: Any,
    smoothing: Any,
    refine_psf: Any,
    psf_error: Any,
    noise_correlation: Any,
    threshold: Any,
    gain: Any,
    zero_point: Any,
    positive: Any = False,
    covariance: Any = False,
    draws: Any = 0,
) -> Options:
    """Check the constructor's arguments."""
    if not (_is_whole(oversampling) and 1 <= oversampling <= MAX_OVERSAMPLING):
        raise _refusal("oversampling", oversampling, f"a whole number from 1 to {MAX_OVERSAMPLING}")
    if not (
        resolution is None
        or isinstance(resolution, Model)
        or _is_positive(resolution)
        or (_is_positive_quantity(resolution) and resolution.unit.is_equivalent((u.deg, u.pix)))
    ):
        raise _refusal(
            "resolution", resolution, "a positive FWHM in fine pixels, an angle or a 2-D model"
        )
    fit_psf_error = _is_fit(psf_error)
    if not (fit_psf_error or (_is_number(psf_error) and 0 <= psf_error <= 1)):
        raise _refusal("psf_error", psf_error, "'fit' or a fraction from 0 to 1")
    if not (noise_correlation is None or _is_fit(noise_correlation)):
        raise _refusal("noise_correlation", noise_correlation, "'fit' or None")
    if not _is_positive(threshold):
        raise _refusal("threshold", threshold, "a positive number of standard deviations")
    if not (gain is None or _is_positive(gain) or _is_positive_quantity(gain)):
        raise _refusal("gain", gain, "a positive number of electrons per count, or None")
    if not (_is_whole(draws) and draws >= 0):
        raise _refusal("draws", draws, "a whole number, 0 or more")
    return Options(
        oversampling=int(oversampling),
        resolution=resolution,
        smoothing=_parse_smoothing(smoothing),
        refine_psf=parse_switch("refine_psf", refine_psf),
        psf_error=None if fit_psf_error else float(psf_error),
        fit_noise_correlation=noise_correlation is not None,
        threshold=float(threshold),
        gain=gain,
        zero_point=parse_zero_point(zero_point),
        positive=parse_switch("positive", positive),
        covariance=parse_switch("covariance", covariance),
        draws=int(draws),
    )


def parse_switch(name: str, value: Any) -> bool:
    """Refuse what is merely truthy, such as the string ``"no"``."""
    if not isinstance(value, bool | np.bool_):
        raise _refusal(name, value, "True or False")
    return bool(value)


def parse_progress(progress: Any) -> Progress | None:
    """Check the function that is told how far the fit has come."""
    if not (progress is None or callable(progress)):
        raise _refusal("progress", progress, "a function of (fraction, stage), or None")
    return progress


def solver_settings(options: Options, image: Image, resolution: Profile) -> Settings:
    """Return the settings for a fit on the grid of this image."""
    return Settings(
        oversampling=options.oversampling,
        resolution=resolution,
        smoothing=_solver_smoothing(options, image),
        refine_psf=options.refine_psf,
        psf_error=options.psf_error,
        fit_noise_correlation=options.fit_noise_correlation,
        threshold=options.threshold,
        positive=options.positive,
        covariance=options.covariance,
        draws=options.draws,
    )


def solver_gain(options: Options, image: Image) -> float | Array | None:
    """Return the electrons per unit of the data; `None` if the frame has its own uncertainty."""
    units, gain_map = image.units, image.gain_map
    if not image.variance_is_guess:
        return None
    if options.gain is not None:
        gain = _given_gain(options.gain, units)
        if gain_map is None:
            return gain
        return gain_map * (gain / (image.meta.gain or np.median(gain_map)))
    if gain_map is not None or image.meta.gain is None or not units.is_counts:
        return gain_map
    # The header outlives a conversion of the data to electrons.
    return 1.0 if units.flux == u.electron else image.meta.gain


def _given_gain(gain: float | u.Quantity, units: Units) -> float:
    if isinstance(gain, u.Quantity):
        for unit in u.electron / units.image, u.electron / units.flux:
            if gain.unit.is_equivalent(unit) and units.flux_per_square_degree is None:
                return float(gain.to_value(unit))
        raise InputError(
            f"The gain's unit '{gain.unit}' does not turn the data's '{units.image}' into "
            "electrons. Correct it, or give the frame an uncertainty instead."
        )
    if not (units.is_counts or units.is_count_rate):
        raise InputError(
            f"The gain is in electrons per count, but the data are in '{units.image}'. "
            "Give the frame an uncertainty instead, or leave the gain out."
        )
    return float(gain)


def parse_zero_point(zero_point: Any) -> float | None:
    """Check the magnitude of a flux of 1."""
    if zero_point is None:
        return None
    value = zero_point
    if isinstance(value, u.Quantity) and value.isscalar and value.unit in (u.mag, u.ABmag, u.STmag):
        value = value.value
    if not (_is_number(value) and np.isfinite(float(value))):
        raise _refusal("zero_point", zero_point, "the magnitude of a flux of 1, or None")
    return float(value)


def _parse_smoothing(smoothing: Any) -> SmoothingRule | Array | u.Quantity:
    rules = get_args(SmoothingRule)
    wanted = f"one of {', '.join(map(repr, rules))}, a positive number or a 2-D map of them"
    if isinstance(smoothing, str | bool | None):
        if smoothing not in rules:
            raise _refusal("smoothing", smoothing, wanted)
        return rules[rules.index(smoothing)]
    unit = getattr(smoothing, "unit", None)
    values = as_floats(
        smoothing.data if isinstance(smoothing, NDData) else smoothing, "`smoothing`"
    )
    if values.ndim not in (0, 2) or not np.all(np.isfinite(values) & (values > 0)):
        raise InputError(f"`smoothing` must be {wanted}, all finite.")
    return values if unit is None else values << unit


def _solver_smoothing(options: Options, image: Image) -> SmoothingRule | float | Array:
    smoothing = options.smoothing
    if isinstance(smoothing, str):
        return cast("SmoothingRule", smoothing)
    if isinstance(smoothing, u.Quantity):
        unit = image.units.image**-2
        if not smoothing.unit.is_equivalent(unit):
            raise InputError(
                f"The unit of `smoothing`, '{smoothing.unit}', does not match the data's. "
                f"Give it in '{unit}'."
            )
        smoothing = np.asarray(smoothing.to_value(unit))
    fine_shape = tuple(options.oversampling * size for size in image.shape)
    if smoothing.shape not in ((), fine_shape):
        raise InputError(
            f"The map `smoothing` has shape {smoothing.shape}. Give it on the fine grid, "
            f"{fine_shape}."
        )
    # The user's lambda weighs the background per fine pixel, the solver's per data pixel.
    smoothing = smoothing * image.units.fine_share(options.oversampling) ** 2
    return smoothing if smoothing.ndim else float(smoothing)


def _plain(value: Any) -> str | float | None:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, Model):
        return type(value).__name__
    if np.ndim(value):
        return "map"
    return str(value) if isinstance(value, u.Quantity) else float(value)


def _is_fit(value: Any) -> bool:
    return isinstance(value, str) and value == "fit"


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _is_whole(value: Any) -> bool:
    return _is_number(value) and isinstance(value, Integral)


def _is_positive(value: Any) -> bool:
    return _is_number(value) and 0 < value < np.inf


def _is_positive_quantity(value: Any) -> bool:
    return isinstance(value, u.Quantity) and value.isscalar and _is_positive(value.value)


def _refusal(name: str, value: Any, wanted: str) -> InputError:
    return InputError(f"`{name}` must be {wanted}, not {value!r}.")
