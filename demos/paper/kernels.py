"""The two test kernels on [−1, 1]², and their traces."""

import numpy as np
from _common import KERNELS, SMALL, exact_trace, integral_operator, interval, panels, save

import fem_trace as ft

V, side = interval(16 if SMALL else 32), np.linspace(-1, 1, 300)
figure, axes = panels(size=(8.5, 3.5))
traces, symmetric = {}, {}
for ax, (name, kernel) in zip(axes, KERNELS.items(), strict=True):
    F = integral_operator(kernel, V)
    traces[name], symmetric[name] = ft.trace(F, method="exact").value, F.hermitian
    print(
        f"{name}: trace {traces[name]:.9f}, integral of the diagonal {exact_trace(kernel):.9f}, "
        f"symmetric {F.hermitian}, positive {F.positive}"
    )
    figure.colorbar(ax.imshow(kernel(side, side[:, None]), origin="lower", extent=(-1, 1, -1, 1)))
    ax.set(title=name, xlabel="$x$", ylabel="$y$")
save(figure, __file__)
