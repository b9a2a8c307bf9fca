"""The constant η for the sinc mixture, and the range finder's bound beside its error."""

import numpy as np
from _common import *

import fem_trace as ft

V = interval(16 if SMALL else 40)
lengths, seeds = ([0.04], 1) if SMALL else ([0.04, 0.02, 0.01], 5)
spectrum = ft.spectrum(integral_operator(sinc_mixture, V), 44)
values, ranks = spectrum.values, np.arange(4, 41)
norm = np.linalg.norm(values)
best = np.array([np.linalg.norm(values[k:]) for k in ranks]) / norm
drawn = ranks[2 * ranks < len(values)]  # More probes span all the eigenfunctions that are held.


def error(sketch):
    """‖F − QQᴴF‖ / ‖F‖ in the Hilbert–Schmidt norm, for a sketch in the eigenbasis."""
    Q = np.linalg.qr(values[:, None] * sketch)[0]
    return np.linalg.norm(np.diag(values) - Q @ Q.conj().T * values) / norm


figure, (left, right) = panels()
for length in lengths:
    covariance = covariance_in(spectrum.functions, length)
    etas = np.array([ft.bounds.eta(values, covariance, k) for k in ranks])
    probes = ft.SquaredExponential(length)
    sketches = [gram(spectrum.functions, probes.sample(V, 44, seed)) for seed in range(seeds)]
    measured = np.array([np.mean([error(S[:, : 2 * k]) for S in sketches]) for k in drawn])
    bound = etas * best
    (line,) = left.semilogy(ranks, etas, label=f"ℓ = {length}")
    right.semilogy(ranks, bound, label=f"bound, ℓ = {length}")
    right.semilogy(drawn, measured, ".", color=line.get_color())
    print(
        f"ℓ = {length}: η from {etas.min():.1f} to {etas.max():.1f}; the bound is at least "
        f"{(bound[: len(drawn)] / measured).min():.1f} times the measured error"
    )
left.axhline(3, color="k", linestyle=":", label="white noise")
left.set(xlabel="rank $k$", ylabel="η", title="the range finder's constant")
right.semilogy(ranks, best, "k", label="best of rank $k$")
right.plot([], [], ".", color="gray", label="measured, $2k$ probes")
right.set(xlabel="rank $k$", ylabel="relative Hilbert–Schmidt error", title="its error")
left.legend()
right.legend(fontsize="x-small", loc="lower left")
save(figure, __file__)
