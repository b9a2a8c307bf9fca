"""The rational kernels of orders 1 to 6, and the spectra of the filters that they make of −Δ."""

import numpy as np
from _common import *
from firedrake import DirichletBC, TestFunction, TrialFunction, dx, grad, inner

import fem_trace as ft

orders, cells, count = ([1, 4], 16, 10) if SMALL else (range(1, 7), 100, 150)
figure, (left, right) = panels()

# A Neumann interval of length 0.1 has the eigenvalue 0 and no other below 980, so that its
# density of states near 0 is the kernel itself.
short, x = interval(1, 0.05), np.linspace(-4, 4, 21 if SMALL else 201)

half_length = cells / 2
V = interval(cells, half_length)
laplacian = inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx
walls = DirichletBC(V, 0, "on_boundary")
levels = (np.pi * np.arange(1, 10 * cells) / (2 * half_length)) ** 2

misfits = []
for order in orders:
    kernel = 0.1 * ft.density_of_states(short, x, sigma=1, order=order).values
    sizes = np.abs(ft.spectrum(ft.SpectralFilter(laplacian, 10, 0.25, order, walls), count).values)
    exact = np.abs(smoothed(lambda z: -1 / z, 10 - levels, 0.25, order))
    misfits.append(np.abs(sizes - np.sort(exact)[::-1][:count]).max())
    left.plot(x, kernel, label=f"$K$ = {order}" + " (Poisson)" * (order == 1))
    right.semilogy(np.arange(1, count + 1), sizes)
    print(
        f"K = {order}: kernel from {kernel.min():.3f} to {kernel.max():.3f}; singular value "
        f"{count} is {sizes[-1]:.1e}; largest error of a singular value {misfits[-1]:.0e}"
    )
left.set(title="kernels", xlabel="$x$")
left.legend()
right.set(title="filters of −Δ at λ = 10, σ = 0.25", xlabel="$k$", ylabel="$\\sigma_k$")
right.set_ylim(3e-12, 10)  # Below 1e-12 of the largest, an eigenvalue has no digits.
save(figure, __file__)
