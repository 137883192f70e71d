"""An Astropy model as the plain functions that the solver calls."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.modeling import Model

from magain.solver.problem import Array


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


@dataclass(frozen=True)
class Centre:
    """A model's centre on the fitted cut-out: ``shift`` plus ``weights`` times its parameters."""

    shift: Array
    #: ``(2, parameters)``.
    weights: Array

    def __call__(self, values: Array) -> Array:
        """Return ``(x, y)``."""
        return self.shift + self.weights @ values
