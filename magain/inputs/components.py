"""The analytic parts of the background, from Astropy models."""

from __future__ import annotations  # `Model | None` would build a compound model

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy.modeling import CompoundModel, Model

from magain.exceptions import InputError, warn_user
from magain.inputs.footprints import distance_outside
from magain.inputs.frame import Image
from magain.inputs.model_parameters import (
    Brightness,
    Parameter,
    describe_parameters,
    moves_its_inputs,
)
from magain.inputs.model_start import Sketch
from magain.solver.problem import Array, Component

_OFF_CUSP = 0.123  # pixels; a model may be infinite at its very centre


@dataclass(frozen=True)
class Centre:
    """A model's centre on the fitted cut-out: ``shift`` plus ``weights`` times its parameters."""

    shift: Array
    #: ``(2, parameters)``.
    weights: Array

    def __call__(self, values: Array) -> Array:
        """Return ``(x, y)``."""
        return self.shift + self.weights @ values


def parse_components(
    components: Any, image: Image
) -> tuple[tuple[Model, ...], tuple[Component, ...]]:
    """Return copies of the models, with their starting values, and the same for the solver."""
    if not isinstance(components, list | tuple):
        components = [] if components is None else [components]
    models = tuple(part.copy() for each in components for part in _parts(each))
    converted = tuple(
        _convert(model, image, f"Component {index} ({type(model).__name__})")
        for index, model in enumerate(models)
    )
    for model, component in zip(models, converted, strict=True):
        model.parameters = component.values
    return models, converted


def _parts(model: Any) -> list[Model]:
    if not (isinstance(model, Model) and (model.n_inputs, model.n_outputs) == (2, 1)):
        name = f"the class {model.__name__}" if isinstance(model, type) else type(model).__name__
        raise InputError(
            "`components` must be an Astropy model of x and y, such as Sersic2D(...), or a list "
            f"of them, not {name}."
        )
    if len(model) != 1:
        raise InputError("`components` holds a model set. Give a list of single models.")
    if isinstance(model, CompoundModel) and model.op == "+":
        return [*_parts(model.left), *_parts(model.right)]
    return [model]


def _convert(model: Model, image: Image, label: str) -> Component:
    parameters = describe_parameters(model, image, label)
    if moves_its_inputs(model):
        parameters = [replace(p, role="") if p.role in ("x", "y") else p for p in parameters]
    factors = tuple(p.angle_unit or (1.0 if p.role == "angle" else p.factor) for p in parameters)
    brightness, values = Brightness(model.copy(), image.origin, factors), model.parameters.copy()
    # With an amplitude of zero, the model would have no peak to go by.
    unlit = np.array([each.role == "amplitude" for each in parameters]) & (values == 0)
    drawn = _draw(brightness, values, image, label)
    if unlit.any():
        rows, columns = np.indices(image.shape) + _OFF_CUSP
        drawn = brightness(columns, rows, np.where(unlit, 1, values))
    centre = _centre(parameters, drawn, image.origin)
    sketch = Sketch(brightness, parameters, values, centre(values), image)
    may_move = any(each.is_free and each.role in ("x", "y") for each in parameters)
    if may_move and distance_outside(sketch.centre[None], image.shape)[0] > 0:
        x, y = sketch.centre + image.origin
        warn_user(
            f"{label} starts at x = {x:g}, y = {y:g}, outside the fitted pixels. Give its position "
            "in 0-based pixels of the whole frame, or fix it if it does lie there."
        )
    values = sketch.start()
    return Component(
        brightness,
        values,
        free=np.array([each.is_free for each in parameters], dtype=bool),
        lower=np.array([each.lower for each in parameters]),
        upper=np.array([each.upper for each in parameters]),
        scales=sketch.scales(values),
        centre=centre,
    )


def _draw(brightness: Brightness, values: Array, image: Image, label: str) -> Array:
    """Try the model on the fitted pixels, so that it fails here rather than in the solver."""
    model, (y, x) = brightness.model, np.indices(image.shape) + _OFF_CUSP
    try:
        drawn = called = brightness(x, y, values)
        if not model.uses_quantity:
            with np.errstate(all="ignore"):
                called = model(x + image.origin[0], y + image.origin[1])
    except Exception as error:  # A user's own function may raise anything.
        raise InputError(
            f"{label} cannot be evaluated ({error}). Make it work on arrays of x and y in pixels."
        ) from error
    if not np.isfinite(drawn).all():
        raise InputError(f"{label} is not finite on the frame. Check its starting values.")
    if not np.allclose(drawn, called, atol=1e-9 * np.abs(drawn).max()):
        raise InputError(
            f"{label} transforms its parameters or inputs before it is evaluated. "
            "Write it as a plain function, with astropy.modeling.custom_model."
        )
    return drawn


def _centre(parameters: list[Parameter], drawn: Array, origin: tuple[int, int]) -> Centre:
    roles, weights = [each.role for each in parameters], np.zeros((2, len(parameters)))
    if "x" not in roles or "y" not in roles:
        peak = np.unravel_index(np.abs(drawn).argmax(), drawn.shape)
        return Centre(np.array(peak[::-1], dtype=float), weights)
    for axis, index in enumerate(map(roles.index, "xy")):
        weights[axis, index] = parameters[index].factor
    return Centre(-np.array(origin, dtype=float), weights)
