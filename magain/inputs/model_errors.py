"""The errors of an Astropy model's parameters, kept where Astropy's own fitters keep them."""

import numpy as np
from astropy.modeling import Model
from astropy.modeling.fitting import Covariance, StandardDeviations

from magain.solver.problem import Array


def set_covariance(model: Model, covariance: Array) -> None:
    """Set ``cov_matrix`` and ``stds``, from a matrix that includes the fixed parameters."""
    free = _is_free(model)
    names, of_free = np.array(model.param_names)[free].tolist(), covariance[np.ix_(free, free)]
    model.cov_matrix, model.stds = Covariance(of_free, names), StandardDeviations(of_free, names)


def get_covariance(model: Model) -> Array:
    """Undo `set_covariance`."""
    covariance = np.zeros((len(model.param_names),) * 2)
    if model.cov_matrix is not None:
        rows = np.array([*map(model.param_names.index, model.cov_matrix.param_names)], int)
        covariance[np.ix_(rows, rows)] = model.cov_matrix.cov_matrix
    return covariance


def _is_free(model: Model) -> Array:
    return np.array([not model.fixed[name] for name in model.param_names], bool)
