"""The method's options: checked when they are given, and put in the solver's terms per frame."""

from dataclasses import dataclass
from typing import Any, Literal, NoReturn, cast, get_args

import astropy.units as u
import numpy as np
from astropy.modeling import Model
from astropy.nddata import NDData

from magain.exceptions import InputError
from magain.inputs.arrays import as_floats, is_number, is_whole
from magain.inputs.frame import Image
from magain.inputs.limits import MAX_OVERSAMPLING
from magain.inputs.units import Units
from magain.solver.problem import Array, Profile, Progress, Settings, SmoothingRule


@dataclass
class Options:
    """The constructor's arguments, checked as far as they can be without a frame."""

    oversampling: int
    resolution: float | u.Quantity | Model | None = None
    #: Once checked, a `SmoothingRule`, an array or a quantity.
    smoothing: Any = "evidence"
    refine_psf: bool = True
    psf_error: Literal["fit"] | float = "fit"
    noise_correlation: Literal["fit"] | None = "fit"
    threshold: float = Settings.threshold
    gain: float | u.Quantity | None = None
    zero_point: float | None = None
    positive: bool = False
    covariance: bool = False
    draws: int = 0

    def __post_init__(self) -> None:
        if not (is_whole(self.oversampling) and 1 <= self.oversampling <= MAX_OVERSAMPLING):
            self._refuse("oversampling", f"a whole number from 1 to {MAX_OVERSAMPLING}")
        if not (self.resolution is None or _is_resolution(self.resolution)):
            self._refuse("resolution", "a positive FWHM in fine pixels, an angle or a 2-D model")
        if not (_is_fit(self.psf_error) or _is_fraction(self.psf_error)):
            self._refuse("psf_error", "'fit' or a fraction from 0 to 1")
        if not (self.noise_correlation is None or _is_fit(self.noise_correlation)):
            self._refuse("noise_correlation", "'fit' or None")
        if not _is_positive(self.threshold):
            self._refuse("threshold", "a positive number of standard deviations")
        if not (self.gain is None or _is_positive(self.gain) or _is_positive_quantity(self.gain)):
            self._refuse("gain", "a positive number of electrons per count, or None")
        if not (is_whole(self.draws) and self.draws >= 0):
            self._refuse("draws", "a whole number, 0 or more")
        self.oversampling, self.draws = int(self.oversampling), int(self.draws)
        self.threshold = float(self.threshold)
        self.psf_error = "fit" if self.psf_error == "fit" else float(self.psf_error)
        self.smoothing = _parse_smoothing(self.smoothing)
        self.zero_point = parse_zero_point(self.zero_point)
        for name in "refine_psf", "positive", "covariance":
            setattr(self, name, parse_switch(name, getattr(self, name)))

    def as_json(self) -> dict[str, Any]:
        """Return plain values under the constructor's names; a model or a map is only named."""
        values = vars(self)
        return values | {name: _plain(values[name]) for name in ("resolution", "smoothing", "gain")}

    def _refuse(self, name: str, wanted: str) -> NoReturn:
        raise _refusal(name, getattr(self, name), wanted)


def parse_switch(name: str, value: Any) -> bool:
    """Refuse what is merely truthy, such as the string ``"no"``."""
    if not isinstance(value, bool | np.bool_):
        raise _refusal(name, value, "True or False")
    return bool(value)


def parse_whole(name: str, value: Any, least: int) -> int:
    """Check a count or a seed."""
    if not (is_whole(value) and value >= least):
        raise _refusal(name, value, f"a whole number from {least} up")
    return int(value)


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
        psf_error=None if options.psf_error == "fit" else options.psf_error,
        fit_noise_correlation=options.noise_correlation == "fit",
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
    if not (is_number(value) and np.isfinite(float(value))):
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


def _is_positive(value: Any) -> bool:
    return is_number(value) and 0 < value < np.inf


def _is_positive_quantity(value: Any) -> bool:
    return isinstance(value, u.Quantity) and value.isscalar and _is_positive(value.value)


def _is_fraction(value: Any) -> bool:
    return is_number(value) and 0 <= value <= 1


def _is_resolution(value: Any) -> bool:
    if _is_positive_quantity(value):
        return value.unit.is_equivalent((u.deg, u.pix))
    return isinstance(value, Model) or _is_positive(value)


def _refusal(name: str, value: Any, wanted: str) -> InputError:
    return InputError(f"`{name}` must be {wanted}, not {value!r}.")
