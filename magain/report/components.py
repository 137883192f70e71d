"""The fitted analytic components: as Astropy models, and as a table of their parameters."""

from __future__ import annotations  # `Model | None` would build a compound model

from typing import Any

import numpy as np
from astropy.modeling import Model
from astropy.table import QTable

from magain.exceptions import warn_user
from magain.inputs.frame import Image
from magain.inputs.job import Job
from magain.inputs.model_errors import set_covariance
from magain.solver.problem import Solution

_ON_BOUND = 1e-3  # of a parameter's error
_DESCRIPTIONS = {
    "component": "Index in the result's components, from 0",
    "model": "The model's class",
    "parameter": "The parameter's name, or total_flux for the model's integral",
    "value": "Fitted value, in the row's unit",
    "error": "Standard error of value; 0 if it was fixed",
    "fixed": "Whether the value was held",
    "lower": "The lower bound given",
    "upper": "The upper bound given",
    "unit": "Unit of value, error and bounds",
}


def fitted_models(solution: Solution, job: Job) -> list[Model | None]:
    """Return copies of the user's models, with the fitted values and their errors."""
    models: list[Model | None] = []
    for given, fit in zip(job.components, solution.components, strict=True):
        model = given.copy()
        model.parameters = fit.values
        set_covariance(model, fit.covariance)
        models.append(model)
    return models


def build_component_table(solution: Solution, job: Job, image: Image) -> QTable | None:
    """Return a row for each parameter of each component, and one for its total flux."""
    rows: list[tuple[Any, ...]] = []
    for index, (model, fit) in enumerate(zip(job.components, solution.components, strict=True)):
        label, errors = (index, type(model).__name__), np.sqrt(fit.covariance.diagonal())
        for name, value, error in zip(model.param_names, fit.values, errors, strict=True):
            given = getattr(model, name)
            bounds = (
                none if bound is None else float(bound)
                for bound, none in zip(given.bounds, (-np.inf, np.inf), strict=True)
            )
            unit = "" if given.unit is None else given.unit.to_string()
            rows.append((*label, name, value, error, bool(given.fixed), *bounds, unit))
        (scale,) = image.flux_per_value(job.start.components[index].centre(fit.values)[None])
        total = fit.flux * scale, fit.flux_error * scale, not errors.any(), -np.inf, np.inf
        rows.append((*label, "total_flux", *total, image.units.flux.to_string()))
    if not rows:
        return None
    return QTable(rows=rows, names=list(_DESCRIPTIONS), descriptions=_DESCRIPTIONS)


def component_notes(solution: Solution, job: Job) -> list[str]:
    """Warn of the parameters that ended on a bound, and return the same as notes."""
    notes = []
    for index, fit in enumerate(solution.components):
        model, component = job.components[index], job.start.components[index]
        room = np.minimum(fit.values - component.lower, component.upper - fit.values)
        stopped = component.free & (room <= _ON_BOUND * np.sqrt(fit.covariance.diagonal()))
        if stopped.any():
            values = ", ".join(
                f"{model.param_names[n]} = {fit.values[n]:g}" for n in np.flatnonzero(stopped)
            )
            notes.append(
                f"Component {index} ({type(model).__name__}) ended on a bound, with {values}. "
                "Its errors ignore the bound."
            )
            warn_user(f"{notes[-1]} Widen the bound, or fix the parameter.")
    return notes
