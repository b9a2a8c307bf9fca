"""The problems on which the constants of the estimate of the mesh's error were fitted.

Their continuous traces are known independently of fem_trace. The results that are reported come
from the other set, `held_out.HELD_OUT`.
"""

import numpy as np

from benchmarks.mesh_error import limits
from benchmarks.mesh_error.builders import (
    Problem,
    advection,
    cavity,
    corner_heat,
    damped,
    disk_intensity,
    disk_power,
    filtered,
    heat,
    layered,
    log_determinant,
    power,
    sensors,
    slab_power,
    square_power,
    wall_noise,
    window,
    with_kinds,
)
from benchmarks.mesh_error.meshes import box, from_file, lshape, perturbed, slit, torus

_KINDS = {
    "smooth": [
        power(perturbed(1, 7), "N", 4, 3),
        heat(box(1, 8), "D", 0.03),
        heat(perturbed(2, 6, tensor=True), "DD", 0.05),
        heat(torus(8), "PP", 0.03),
        disk_power(2, np.pi, 12 + 1j, "CG"),
        disk_power(2.5, 2, 4 + 1j, "N1curl"),
        slab_power(4, 32, 1.5, "N1curl"),
        cavity(perturbed(2, 5), 0.15),
        heat(box(3, 3, tensor=True), "NND", 0.1),
        heat(box(3, 4), "NNN", 0.08),
    ],
    "resonant": [
        damped(box(1, 16), "D", 246.7 + 2j),
        damped(perturbed(1, 20), "N", 360 + 1j),
        damped(perturbed(2, 10), "DD", 49.35 + 0.5j),
        damped(box(2, 9, tensor=True), "DN", 101 + 1j),
        filtered(box(2, 10, tensor=True), "NN", 130, 5, 4),
        filtered(perturbed(2, 12), "DD", 98, 3, 2),
        disk_intensity(1.5, 2 * np.pi),
        disk_power(2, 2.7, 12 + 0.1j, "N1curl"),
    ],
    "singular": [
        layered(box(1, 12), 0.37, 10),
        layered(perturbed(1, 25), 0.61, 0.2),
        corner_heat(from_file("lshape.msh"), 0.03),
        corner_heat(lshape(2, 8, tensor=True), 0.4, accuracy=1e-8),
        cavity(lshape(2, 8), 1.5, limits.lshape_cavity, accuracy=1e-8),
        corner_heat(slit(12), 0.04, limits.slit_heat),
        square_power(10),
        square_power(20),
        sensors(perturbed(2, 8), "DD", [(0.3, 0.4), (0.8, 0.55)]),
        window(box(2, 8), "NN", 0.43, 5),
        corner_heat(lshape(3, 4), 0.4, accuracy=1e-8),
        sensors(box(3, 3, tensor=True), "NNN", [(0.3, 0.45, 0.8)], 4),
    ],
    "slow": [
        power(box(1, 20), "D", 1),
        log_determinant(perturbed(1, 30), 100),
        power(box(2, 10), "NN", 2, 50),
        power(perturbed(2, 7), "DD", 1.5),
        wall_noise(box(2, 6, tensor=True), 20),
        disk_intensity(2.5, np.pi, "screened"),
        power(perturbed(3, 3), "DDD", 2),
        power(box(3, 4, tensor=True), "NNN", 2, 10),
    ],
    "coarse": [
        advection(box(1, 8), 40),
        heat(perturbed(1, 5), "N", 0.001),
        damped(torus(5), "PP", 260 + 30j),
        heat(box(2, 4), "DD", 0.004),
        disk_power(3, 7, 6 + 1j, "CG"),
        slab_power(3, 16, 3.6, "CG"),
        cavity(box(3, 2), 0.05),
        damped(box(3, 3), "DDD", 70 + 10j),
    ],
}
PROBLEMS: list[Problem] = with_kinds(_KINDS)
