"""What the parameters of an Astropy model mean: their roles, units and limits."""

from __future__ import annotations  # `Model | None` would build a compound model

from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.modeling import CompoundModel, Model
from astropy.modeling.functional_models import Moffat2D, Sersic2D

from magain.exceptions import InputError
from magain.inputs.frame import Image
from magain.solver.problem import Array

_ROLES = {
    "amplitude": ("amplitude", "flux"),
    "x": ("x_0", "x_mean"),
    "y": ("y_0", "y_mean"),
    "width": ("r_eff", "x_stddev", "y_stddev", "fwhm", "x_fwhm", "y_fwhm", "R_0", "radius"),
    "angle": ("theta", "angle"),
}
_OWN_ROLES = {
    Sersic2D: {"n": "index", "ellip": "ellipticity", "c": "boxiness"},
    Moffat2D: {"gamma": "width", "alpha": "power"},
}
#: Beyond these the model cannot be drawn, whatever the user's bounds.
_HARD_LIMITS = {
    "width": (0.01, np.inf),
    "index": (0.05, np.inf),
    "ellipticity": (-np.inf, 0.99),
    "boxiness": (-1.9, np.inf),
    "power": (0.01, np.inf),
}
_DEFAULT_LIMITS = {"index": (0.3, 10.0), "ellipticity": (0.0, 0.95)}
_NO_LIMITS = -np.inf, np.inf


@dataclass(frozen=True)
class Parameter:
    """One parameter. Its values and limits are in the user's unit."""

    #: Empty if nothing is known of it.
    role: str
    is_free: bool
    lower: float
    upper: float
    #: From the user's unit to pixels, radians or the data's unit.
    factor: float
    #: An angle's unit, which the model itself has to be given.
    angle_unit: Any


@dataclass(frozen=True)
class Brightness:
    """A model's values on the fitted cut-out, for parameters in the user's own units."""

    model: Model
    origin: tuple[int, int]
    #: What turns each parameter into pixels or the data's unit, or else the unit of an angle.
    factors: tuple[Any, ...]

    def __call__(self, x: Array, y: Array, values: Array) -> Array:
        """Return the brightness at the cut-out's ``x`` and ``y``."""
        x, y = np.broadcast_arrays(x + float(self.origin[0]), y + float(self.origin[1]))
        # Models expect each parameter as an array of one value.
        parameters = (
            np.array([value]) * factor for value, factor in zip(values, self.factors, strict=True)
        )
        with np.errstate(all="ignore"):  # far wings underflow
            image = np.asarray(self.model.evaluate(x, y, *parameters), dtype=float)
        return image if image.shape == x.shape else (image + np.zeros(x.shape)).reshape(x.shape)


def describe_parameters(model: Model, image: Image, label: str) -> list[Parameter]:
    """Check the parameters, and describe them in the order of ``model.parameters``."""
    owners = [(leaf, name) for leaf in leaves(model) for name in leaf.param_names]
    return [
        _describe(getattr(model, name), leaf, _role(leaf, own), image, f"{label}: '{name}'")
        for name, (leaf, own) in zip(model.param_names, owners, strict=True)
    ]


def moves_its_inputs(model: Model) -> bool:
    """Tell whether a parameter such as ``x_0`` may be in other coordinates than the frame's."""
    return isinstance(model, CompoundModel) and (
        model.op == "|" or moves_its_inputs(model.left) or moves_its_inputs(model.right)
    )


def leaves(model: Any) -> list[Model]:
    """Return the single models that a compound one is made of."""
    if isinstance(model, CompoundModel):
        return [*leaves(model.left), *leaves(model.right)]
    return [model] if isinstance(model, Model) else []


def _role(leaf: Model, name: str) -> str:
    for kind, roles in _OWN_ROLES.items():
        if isinstance(leaf, kind) and name in roles:
            return roles[name]
    return next((role for role, names in _ROLES.items() if name in names), "")


def _describe(given: Any, leaf: Model, role: str, image: Image, what: str) -> Parameter:
    if given.tied:
        raise InputError(
            f"{what} is tied, which the fit cannot follow. Fix it, or write one model in which "
            "the tied parameters are one, with astropy.modeling.custom_model."
        )
    if np.size(given.value) != 1 or not np.isfinite(given.value).all():
        raise InputError(f"{what} must be one finite number, not {given.value}.")
    factor = _factor(given.unit, leaf, role, image, what)
    angle_unit = given.unit if role == "angle" else None
    value = float(np.ravel(given.value)[0])
    least, most = np.divide(_HARD_LIMITS.get(role, _NO_LIMITS), factor)
    if not least <= value <= most:
        raise InputError(f"{what} is {value:g}. Give a value from {least:g} to {most:g}.")
    if given.fixed:
        return Parameter(role, False, -np.inf, np.inf, factor, angle_unit)

    defaults = _DEFAULT_LIMITS.get(role, _NO_LIMITS)
    lower, upper = (
        default if bound is None else float(bound)
        for bound, default in zip(given.bounds, defaults, strict=True)
    )
    if not lower <= value <= upper:
        raise InputError(
            f"{what} starts at {value:g}, outside its bounds of {lower:g} to {upper:g}. "
            "Start it between them, or give it other bounds."
        )
    lower, upper = max(lower, least), min(upper, most)
    return Parameter(role, lower < upper, lower, upper, factor, angle_unit)


def _factor(unit: Any, leaf: Model, role: str, image: Image, what: str) -> float:
    if unit is None or unit == u.one:
        # Plain angles are degrees in photutils, and radians in Astropy.
        in_degrees = role == "angle" and type(leaf).__module__.startswith("photutils")
        return np.pi / 180 if in_degrees else 1.0
    targets = {"amplitude": [image.units.image], "angle": [u.rad], "": [u.pix, image.units.image]}
    wanted = targets.get(role, [u.pix] if role in ("x", "y", "width") else [u.one])
    for target in wanted:
        if isinstance(unit, u.UnitBase) and unit.is_equivalent(target):
            return float(unit.to(target))
    units = "".join(f"in '{each}' or " for each in wanted if each != u.one)
    raise InputError(f"{what} is in '{unit}'. Give it {units}as a plain number.")
