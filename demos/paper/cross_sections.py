"""The mean field intensity of the three cross-sections at ω = π, on two meshes each."""

import numpy as np
from _common import *
from firedrake import FunctionSpace

import fem_trace as ft

PAPER = {"disk": 0.0069, "quadrifolium": 0.0071, "astroid": 0.0069}
shapes, products = (["disk"], 30) if SMALL else (list(PAPER), 200)
degree, sigma = (2, 0.02) if SMALL else (3, 0.01)


def intensities(mesh, with_smooth_probes):
    V = FunctionSpace(mesh, "CG", degree)
    xi = ft.smoothed_indicator(V, "dielectric", sigma)
    sharp = {"permittivity": {"dielectric": 12}, "source": "dielectric"}
    blurred = {"permittivity": 1 + 11 * xi, "source": xi, "equation": "screened"}
    cases = {"sharp": sharp | {"equation": "screened"}, "smoothed": blurred}
    cases["wave"] = sharp | {"products": 30}  # Its spectrum falls fast.
    if with_smooth_probes:
        cases["smoothed, ℓ = 0.08"] = blurred | {"probes": ft.SquaredExponential(0.08)}
        cases["smoothed, ℓ = 0.08"]["products"] = 3 * products // 2
    with bias_expected():
        return {
            name: ft.mean_field_intensity(V, np.pi, seed=0, **({"products": products} | case))
            for name, case in cases.items()
        }


results = {}
for shape in shapes:
    path = ROOT / "meshes" / shape
    coarse = intensities(ft.read_mesh(path.with_suffix(".msh")), True)
    fine = {}
    if not SMALL:
        fine = intensities(ft.read_mesh(path.with_suffix(".geo"), size_factor=0.5), False)
    results[shape] = coarse | fine
    for name, estimate in results[shape].items():
        change = f"; {estimate.value / coarse[name].value - 1:+.2%} from the coarser mesh"
        print(f"{shape:13}{name:19}{estimate}{change * (name in fine)}")

figure, ax = panels(1, size=(7.5, 3))
places = np.arange(len(shapes))
rounding = {"yerr": 5e-5, "fmt": "ks", "capsize": 3, "label": "paper, with its rounding"}
ax.errorbar(places - 0.15, [PAPER[shape] for shape in shapes], **rounding)
for offset, name in [(-0.05, "sharp"), (0.05, "smoothed"), (0.15, "smoothed, ℓ = 0.08")]:
    ax.plot(places + offset, [results[shape][name].value for shape in shapes], "o", label=name)
ax.set_xticks(places, shapes)
ax.set(ylabel="mean field intensity", title="screened equation, ω = π")
figure.legend(loc="outside right center")
save(figure, __file__)
