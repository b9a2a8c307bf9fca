"""Rational smoothing kernels (Colbrook, Horning and Townsend, 2021), and their shared poles."""

import numpy as np

from fem_trace.core.checks import whole_number
from fem_trace.core.quasimatrix import Array

# The residues grow with the order and cancel, so a high order loses digits.
MAX_ORDER = 10
MAX_ENERGIES = 100_000


def rational_kernel(order: int) -> tuple[Array, Array]:
    """Return the poles a_j and the residues r_j of the smoothing kernel Im Σ r_j / (x − a_j) / π.

    The kernel has unit mass, and its moments vanish up to `order` − 1.
    """
    order = whole_number("order", order, 1, MAX_ORDER)
    poles = 2 * np.arange(1, order + 1) / (order + 1) - 1 + 1j
    # The moment conditions make r_j the j-th Lagrange polynomial of the poles, taken at 0.
    others = [np.delete(poles, j) for j in range(order)]
    return poles, np.array([np.prod(a / (a - pole)) for pole, a in zip(poles, others, strict=True)])


class SharedPoles:
    """A few nodes whose resolvents give the smoothed resolvent at every energy.

    The energy e needs Σ_j r_j (L − z_ej)⁻¹, with the wanted poles z_ej = e + σ a_j. Each node costs
    a factorization, so the wanted poles are interpolated from as few nodes as possible.

    For real λ, interpolate z ↦ 1/(λ − z) at the nodes by a rational function with poles at their
    mirror images. The relative error is exactly |B(z)|, where B is the Blaschke product
    Π (z − node) / (z − conj(node)), whatever λ is. Each new node is the wanted pole with the
    largest |B|, so coinciding poles are taken once, and the number of nodes depends on the span
    of the energies and not on how many there are.
    """

    def __init__(self, energies: Array, sigma: float, order: int) -> None:
        poles, self.residues = rational_kernel(order)
        self.poles = energies[:, None] + sigma * poles
        self.sigma = sigma
        self.nodes: list[complex] = []
        self._blaschke = np.ones_like(self.poles)  # B at the wanted poles

    @property
    def interpolation_error(self) -> Array:
        """The relative error of the interpolation at each energy, Σ_j |r_j| |B(z_ej)|."""
        return np.abs(self._blaschke) @ np.abs(self.residues)

    def refine(self, allowed: Array | float) -> None:
        """Add nodes until `interpolation_error` is within `allowed`."""
        while not self.nodes or (self.interpolation_error > allowed).any():
            # Start at the highest energy, which is the likeliest to lie in the spectrum.
            choice = np.abs(self._blaschke) if self.nodes else self.poles.real
            node = complex(self.poles.flat[np.argmax(choice)])
            offsets = self.poles - node
            # Poles that differ only by rounding are the same pole.
            offsets[np.abs(offsets) <= 8 * np.finfo(float).eps * abs(node)] = 0
            self._blaschke *= offsets / (self.poles - node.conjugate())
            self.nodes.append(node)

    def amplification(self, unknowns: float, sizes: Array) -> float:
        """Bound a trace's error per unit of `interpolation_error`.

        `sizes` are Im tr (L − z)⁻¹ at the nodes z, or bounds on them. By Cauchy–Schwarz,
        Σ 1/|λ − z| over n eigenvalues is at most √(n · Im tr (L − z)⁻¹ / σ).
        """
        return float(np.sqrt(unknowns * np.abs(sizes).max() / self.sigma))

    def weights(self) -> Array:
        """Return w, by energy and node, with Σ_j r_j (L − z_ej)⁻¹ ≈ Σ_m w_em (L − node_m)⁻¹."""
        nodes = np.array(self.nodes)
        factors = (nodes[:, None] - nodes) / (nodes[:, None] - nodes.conj())
        np.fill_diagonal(factors, 1 / (nodes - nodes.conj()))
        slopes = factors.prod(axis=1)  # B′ at the nodes
        weights = np.zeros((len(self.poles), len(nodes)), complex)
        for poles, blaschke, residue in zip(
            self.poles.T, self._blaschke.T, self.residues, strict=True
        ):
            offsets, is_node = poles[:, None] - nodes, blaschke == 0
            weights[~is_node] += residue * blaschke[~is_node, None] / (offsets[~is_node] * slopes)
            weights[is_node, np.abs(offsets[is_node]).argmin(axis=1)] += residue
        return weights
