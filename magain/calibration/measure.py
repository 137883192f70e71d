import numpy as np


def is_uncertain(fit, signal):
    return fit.width_error > 0.02 or np.sum(signal > 15) < 2
