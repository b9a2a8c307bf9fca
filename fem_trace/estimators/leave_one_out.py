"""The error of a mean of leave-one-out estimates."""

import math

import numpy as np

from fem_trace.core.quasimatrix import Array
from fem_trace.estimators.moments import MARGIN, Mean


def leave_one_out_mean(single: Array, double: Array) -> Mean:
    """The mean of the estimates t_i, and an error that allows for their correlation.

    `single[i]` is t_i, which samples with probe i the remainder left by all other probes.
    `double[i, j]` is the same with probe j left out of the sketch as well. That one is unbiased
    and knows nothing of probe j, so with d_ij = single[i] − double[i, j] the covariance of t_i
    and t_j is exactly the mean of d_ij · d_ji. The textbook error bar omits this term, which is
    most of the variance when the spectrum falls fast.

    The term is noisy when the sketch is about as large as the rank, so the variance is kept
    above a tenth of its Cauchy–Schwarz bound. That fraction, the cap and the degrees of freedom
    are set by benchmarks/calibration.
    """
    count = len(single)
    value = single.mean()
    change = single[:, None] - double
    np.fill_diagonal(change, 0)
    textbook = np.sum(np.abs(single - value) ** 2) / (count * (count - 1))
    covariance = np.sum(change * change.T.conj()).real / count**2
    bound = np.sum(np.abs(change) ** 2) / count**2
    variance = min(max(textbook + max(covariance, 0), bound / 10), 1000 * textbook)
    return Mean(value, math.sqrt(MARGIN * variance), count / 2)
