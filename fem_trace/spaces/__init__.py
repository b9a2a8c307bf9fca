"""L² on finite element spaces: weights, regions, quadrature, and real and complex scalars."""

import fem_trace.runtime  # noqa: F401
