"""XNysTrace (Epperly, Tropp and Webber, 2024)."""

import numpy as np

from fem_trace.estimators.leave_one_out import leave_one_out_mean
from fem_trace.estimators.moments import Mean
from fem_trace.estimators.nystrom import Nystrom


class XNysTrace(Nystrom):
    """Each probe samples the remainder of the Nyström approximation from all the others.

    It is the most accurate method per product for a positive operator.
    """

    name = "xnystrace"
    sketch_share = 1.0
    least_sketch = 3

    def sketch_mean(self) -> Mean:
        if not self.core.any():
            return Mean(0.0, 0.0, np.inf)
        root, shift = self.inverse_root()
        gram = self.factor_gram(root)
        # Leaving probe i out removes the direction of row i of the root from the approximation.
        lengths = np.linalg.norm(root, axis=1)
        rows = root / lengths[:, None]
        overlap, mass = rows @ rows.conj().T, rows @ gram @ rows.conj().T
        lost, sample = mass.diagonal().real, lengths**-2.0
        total = np.trace(gram).real - shift

        apart = np.maximum(1 - np.abs(overlap) ** 2, np.finfo(float).eps)
        both_lost = lost[:, None] + lost - 2 * (overlap * mass.T).real
        double = total + (sample[:, None] - both_lost) / apart
        return leave_one_out_mean(total - lost + sample, double)
