"""The density of states of a free particle and of a Kronig–Penney crystal."""

import numpy as np
from _common import *
from firedrake import (
    DirichletBC,
    FunctionSpace,
    PeriodicIntervalMesh,
    SpatialCoordinate,
    conditional,
    cos,
)

import fem_trace as ft

# The crystal is a ring, with a barrier on the last quarter of each period.
PERIOD, WIDTH, HEIGHT, SIGMA = np.pi, np.pi / 4, 3.0, 0.2
half_length, periods = (15, 4) if SMALL else (150, 40)
energies = np.linspace(-1, 5, 7 if SMALL else 241)


def half_trace(z):
    """Half the trace of the transfer matrix over one period."""
    k, q = np.sqrt(z + 0j), np.sqrt(z - HEIGHT + 0j)
    well, barrier = k * (PERIOD - WIDTH), q * WIDTH
    return np.cos(well) * np.cos(barrier) - (k / q + q / k) / 2 * np.sin(well) * np.sin(barrier)


def phase_rate(z, step=1e-5):
    return (half_trace(z + step) - half_trace(z - step)) / (2 * step * PERIOD)


def ring_resolvent(z):
    """tr (L − z)⁻¹ per unit length, from the Bloch phase θ of one period."""
    theta = np.arccos(half_trace(z))
    return phase_rate(z) / (np.sin(theta) * np.tan(periods * theta / 2))


fine = np.linspace(energies[0], energies[-1], 3000)
in_band = np.abs(half_trace(fine)) < 1
crystal_limit = in_band * np.abs(phase_rate(fine) / np.sqrt(1 - half_trace(fine) ** 2)) / np.pi
free_limit = (fine > 0) / (2 * np.pi * np.sqrt(np.abs(fine)))

box = interval(2 * half_length, half_length)
ring = FunctionSpace(PeriodicIntervalMesh(4 * periods, periods * PERIOD), "CG", 8)
x = SpatialCoordinate(ring.mesh())[0]
barriers = conditional(cos(2 * x + WIDTH) > cos(WIDTH), HEIGHT, 0.0)
walls = DirichletBC(box, 0, "on_boundary")
problems = {
    "free particle": (box, {"bcs": walls}, free_resolvent(half_length), free_limit),
    "Kronig–Penney": (ring, {"potential": barriers}, ring_resolvent, crystal_limit),
}

figure, axes = panels()
misfits = []
for ax, (name, (V, problem, resolvent, limit)) in zip(axes, problems.items(), strict=True):
    ax.plot(fine, limit, "k:", label="infinite domain")
    for order, color in [(2, "C3"), (8, "C0")]:
        density = ft.density_of_states(V, energies, sigma=SIGMA, order=order, **problem)
        density.plot(ax, color=color, label=f"$K$ = {order}")
        misfits.append(np.abs(density.values - smoothed(resolvent, energies, SIGMA, order)).max())
        print(
            f"{name}, K = {order}: least value {density.values.min():.3f}, within "
            f"{misfits[-1]:.0e} of the closed form, {density.factorizations} factorizations"
        )
    ax.set(title=name, ylim=(-0.2, 1.25 * density.values.max()))
axes[0].legend()
save(figure, __file__)
