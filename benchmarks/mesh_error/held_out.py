"""The problems on which the estimate of the mesh's error is reported.

Their continuous traces are known independently of fem_trace. No constant was fitted on them: that
was done on `problems.PROBLEMS`.
"""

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
from benchmarks.mesh_error.held_out_builders import (
    anisotropic,
    disk_heat,
    gaussian_kernel,
    heavy_string,
    interior_penalty,
    mixed_poisson,
    oscillator,
    pseudo_inverse,
    resolvent,
    robin,
    smooth_weight,
    vector_laplacian,
)
from benchmarks.mesh_error.meshes import box, lshape, perturbed, slit, torus, unit_disk

_KINDS = {
    "smooth": [
        oscillator(box(1, 22), 150, 0.008),
        robin(perturbed(1, 6), 3, 0.04),
        heavy_string(box(1, 9), 0.02),
        disk_heat(unit_disk(0.35, 4), 0.15),
        gaussian_kernel(box(2, 4), 0.3),
        vector_laplacian(perturbed(2, 6), "DD", 4, 2),
        disk_power(2.2, 2.5, 6 + 2j, "CG"),
        cavity(box(2, 6), 0.1),
        heat(box(3, 3), "DNN", 0.12),
        cavity(perturbed(3, 2), 0.25),
    ],
    "resonant": [
        resolvent(perturbed(1, 18), 158.5 + 1.5j),
        filtered(box(1, 24), "N", 480, 8, 4),
        damped(perturbed(2, 9), "NN", 79.3 + 0.7j),
        damped(torus(10), "PP", 40 + 0.6j),
        damped(perturbed(2, 8, tensor=True), "DD", 128 + 1.5j),
        filtered(box(2, 11), "ND", 88, 4, 3),
        disk_intensity(1.8, 3.95),
        disk_power(1.8, 2.2, 12 + 0.15j, "CG"),
        damped(box(3, 2, tensor=True), "NND", 20 + 0.5j),
    ],
    "singular": [
        layered(perturbed(1, 15), 0.44, 25),
        window(box(1, 11), "D", 0.58),
        corner_heat(lshape(2, 6), 0.5, accuracy=1e-8),
        corner_heat(slit(10), 0.035, limits.slit_heat),
        cavity(lshape(2, 10), 1.3, limits.lshape_cavity, accuracy=1e-8),
        square_power(16),
        sensors(box(2, 7, tensor=True), "DN", [(0.22, 0.67), (0.6, 0.1), (0.75, 0.8)], 2),
        window(perturbed(2, 9), "DD", 0.66),
        corner_heat(lshape(3, 2), 0.5, accuracy=1e-8),
    ],
    "slow": [
        log_determinant(box(1, 14), 30),
        mixed_poisson(perturbed(2, 6)),
        interior_penalty(box(2, 6), 10),
        pseudo_inverse(box(2, 7, tensor=True)),
        smooth_weight(box(2, 9), 15),
        power(torus(6), "PP", 1.25, 8),
        disk_intensity(2.2, 4, "screened"),
        power(box(3, 3), "NDN", 2, 5),
        wall_noise(box(3, 2, tensor=True), 6),
    ],
    "coarse": [
        advection(perturbed(1, 10), 70),
        damped(box(1, 6), "N", 420 + 40j),
        oscillator(box(2, 8, tensor=True), 140, 0.008),
        anisotropic(perturbed(2, 4), 0.05, 0.04),
        disk_heat(unit_disk(0.6, 2), 0.02),
        disk_power(3, 5.5, 5 + 1.5j, "N1curl"),
        slab_power(3, 16, 0.8, "N1curl"),
        heat(perturbed(3, 2), "DDD", 0.015),
        filtered(box(3, 2), "NNN", 55, 12, 4),
    ],
}
HELD_OUT: list[Problem] = with_kinds(_KINDS)
