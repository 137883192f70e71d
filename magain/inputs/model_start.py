"""Where the fit of an analytic component starts, and the size of its steps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from magain.inputs.frame import Image
from magain.inputs.model_parameters import Brightness, Parameter
from magain.solver.problem import Array

_LEAST_ELLIPTICITY = 0.1  # of a start
_USUAL_WIDTH = 3.0  # pixels
#: Changes that alter an image by about a third.
_SCALES = {"angle": 0.5, "ellipticity": 0.25, "boxiness": 1.0}


@dataclass(frozen=True)
class Sketch:
    """A component as the user gave it, on the pixels around its centre."""

    brightness: Brightness
    parameters: list[Parameter]
    values: Array
    centre: Array
    image: Image

    def start(self) -> Array:
        """Return the values, but for those zeros at which other parameters have no effect."""
        values = self.values.copy()
        dx, dy, light = self._surroundings
        ellipticity, angle = self._free("ellipticity"), self._free("angle")
        if ellipticity is not None and values[ellipticity] == 0:
            values[ellipticity] = self._bounded(ellipticity, _LEAST_ELLIPTICITY)
            # Started across the true axis, the fit would return to a circle and stay there.
            if angle is not None:
                turn = np.angle(np.sum(light * np.exp(2j * np.arctan2(dy, dx)) * np.hypot(dx, dy)))
                values[angle] = self._bounded(angle, turn / 2 % np.pi)
        amplitude = self._free("amplitude")
        if amplitude is not None and values[amplitude] == 0 and len(light):
            values[amplitude] = 1 / self.parameters[amplitude].factor
            # Medians pass over the point sources.
            typical = np.median(self._near_centre(values))
            level = max(np.median(light), self._noise) / typical if typical > 0 else self._noise
            values[amplitude] = self._bounded(amplitude, level)
        return values

    def scales(self, values: Array) -> Array:
        """Return `Component.scales`."""
        scales = []
        for index, (each, value) in enumerate(zip(self.parameters, values, strict=True)):
            if each.role in ("x", "y"):
                scales.append(self._width / 3 / each.factor)
            elif each.role in _SCALES:
                scales.append(_SCALES[each.role] / each.factor)
            elif each.role == "amplitude":
                scales.append(max(abs(value) / 3, self._noise / each.factor))
            else:
                scales.append(abs(value) / 3 or self._measured_scale(values, index))
        return np.array(scales)

    def _measured_scale(self, values: Array, index: int) -> float:
        step = 1e-3 * self._noise
        before = self._near_centre(values)
        after = self._near_centre(values + step * (np.arange(len(values)) == index))
        change = np.max(np.abs(after - before), initial=0)
        wanted = max(np.max(np.abs(before), initial=0) / 3, self._noise)
        return float(step * wanted / change) if 0 < change < np.inf else 1 / 3

    def _near_centre(self, values: Array) -> Array:
        dx, dy, _ = self._surroundings
        return self.brightness(self.centre[0] + dx, self.centre[1] + dy, values)

    def _free(self, role: str) -> int | None:
        found = (n for n, each in enumerate(self.parameters) if each.role == role and each.is_free)
        return next(found, None)

    def _bounded(self, index: int, value: float) -> float:
        each = self.parameters[index]
        return float(np.clip(value / each.factor, each.lower, each.upper))

    @cached_property
    def _width(self) -> float:
        pairs = zip(self.parameters, self.values, strict=True)
        widths = [value * each.factor for each, value in pairs if each.role == "width"]
        return float(np.mean(widths)) if widths else _USUAL_WIDTH

    @cached_property
    def _noise(self) -> float:
        return float(np.sqrt(np.median(self.image.variance[~self.image.masked])))

    @cached_property
    def _surroundings(self) -> tuple[Array, Array, Array]:
        """The offsets from the centre of the usable pixels near it, and their light above sky."""
        image = self.image
        y, x = np.nonzero(~image.masked)
        dx, dy, data = x - self.centre[0], y - self.centre[1], image.data[y, x]
        distance = np.hypot(dx, dy)
        near = (distance > 0) & (distance < max(1.5 * self._width, _USUAL_WIDTH))
        return dx[near], dy[near], data[near] - np.median(data)
