"""The written-out derivatives of a gamma ratio, against mpmath's."""

import itertools

import mpmath
import numpy as np
import pytest
from reference import close

from hbjax._numerics.partials import partials

POINTS = list(itertools.product([1e-3, 0.7, 5.9, 6.0, 1e9], [1e-9, 2.0, 1e7], [1.0, 30.0, 1e12]))


@mpmath.workdps(60)
def exact(x, a, n):
    x, a, n = map(mpmath.mpf, (x, a, n))
    (p, pa, pn, pan), (q, qa, qn, qan) = (
        [mpmath.psi(order, z) for z in (x, x + a, x + n, x + a + n)] for order in (0, 1)
    )
    return pn - pan - p + pa, pa - pan, pn - pan, qn - qan - q + qa, qa - qan, qn - qan, -qan


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-4)])
def test_partials_keep_their_digits_when_events_are_rare(dtype, tolerance):
    found = partials(*np.array(POINTS, dtype).T)
    expected = np.array([exact(*point) for point in POINTS], float).T
    close(np.array(found), expected, tolerance, 1e-36)
