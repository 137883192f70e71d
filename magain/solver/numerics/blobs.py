"""The pixels that are connected to a peak, above a share of its height."""

import numpy as np

from magain.solver.numerics.compiled import kernel
from magain.solver.problem import Array

_MOST_PIXELS = 5000


@kernel
def blob_sums(
    image: Array, valid: Array, y: Array, x: Array, cut: float, skips_parts: bool
) -> Array:
    """Add up each blob's light above the cut, and its moments about the peak up to the second.

    Then come its square, the products of its slopes, and the number of its masked pixels. With
    ``skips_parts``, a blob that leads to a higher peak gets zeros.
    """
    sums, seen = np.zeros((len(y), 11)), np.full(image.shape, -1, np.int32)
    (height, width), waiting = image.shape, np.empty((_MOST_PIXELS + 4, 2), np.int64)
    for k in range(len(y)):
        peak, done, count = image[y[k], x[k]], 0, 1
        waiting[0, 0], waiting[0, 1], seen[y[k], x[k]] = y[k], x[k], k
        while done < count < _MOST_PIXELS and peak > 0:
            (i, j), done = waiting[done], done + 1
            if skips_parts and image[i, j] > peak:
                sums[k] = 0
                break
            light, dx, dy = image[i, j] - cut * peak, j - x[k], i - y[k]
            along_x = (image[i, min(j + 1, width - 1)] - image[i, max(j - 1, 0)]) / 2
            along_y = (image[min(i + 1, height - 1), j] - image[max(i - 1, 0), j]) / 2
            for n, term in enumerate((1, dx, dy, dx * dx, dy * dy, dx * dy)):
                sums[k, n] += light * term
            sums[k, 6] += light**2
            sums[k, 7] += along_x**2
            sums[k, 8] += along_y**2
            sums[k, 9] += along_x * along_y
            sums[k, 10] += not valid[i, j]
            for a, b in (i + 1, j), (i - 1, j), (i, j + 1), (i, j - 1):
                if (
                    0 <= a < height
                    and 0 <= b < width
                    and seen[a, b] != k
                    and image[a, b] > cut * peak
                ):
                    waiting[count, 0], waiting[count, 1], seen[a, b], count = a, b, k, count + 1
    return sums
