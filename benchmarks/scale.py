"""Time and peak memory on a disk with ten times the unknowns. About 4 minutes."""

import gc

import fem_trace as ft
from benchmarks.disk import *
from benchmarks.memory import peak, reset_peak, resident

PRODUCTS = 64

ft.mean_field_intensity(space(2), **PROBLEM, products=8)
hutchpp(over_splu(space(2)), 6, 0)

V = space(SIZE_64K / 10**0.5)
reset_peak()
start = resident()
seconds, _ = timed(ft.mean_field_intensity, V, **PROBLEM, products=32)
print(f"{V.dim():,} unknowns")
print(f"  fem_trace, 32 products: {seconds:.1f} s, peak {(peak() - start) / 2**30:.2f} GiB")

F, block = ft.intensity_operator(V, **PROBLEM), 16 * V.dim() * PRODUCTS
ft.trace(F, products=3)  # Factorize.
for method in ("hutchinson", "xtrace", "xnystrace"):
    gc.collect()
    reset_peak()
    factorized = resident()
    ft.trace(F, products=PRODUCTS, method=method)
    print(f"  {method}: {(peak() - factorized) / block:.1f} blocks of {PRODUCTS} beyond the factor")

del F
gc.collect()
reset_peak()
start = resident()
theirs, _ = timed(lambda: hutchpp(over_splu(V), 72, 0))
print(f"  PyLops over splu, 72 products: {theirs:.1f} s, peak {(peak() - start) / 2**30:.2f} GiB")
print(f"  {theirs / seconds:.1f} times our time")
