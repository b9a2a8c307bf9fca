"""The Helmholtz and Maxwell equations, driven by white-noise currents.

Start with intensity.py or power.py, which hold the public functions. Both describe their problem
by a `Helmholtz` (equation.py), or for a round device by its subclass in axisymmetric.py. That
writes the forms from the arguments that media.py and bloch.py have converted. sources.py converts
the currents, and regions.py any weight on cells.

A `CheckedHelmholtzOperator` (checked_operator.py) chooses the PML for the present data and gives
the warnings. Its checks, in material.py, read NumPy arrays of cell values: geometry.py has those
that depend only on the mesh and the regions, and permittivity.py those of the permittivity.
wavelength.py judges from them whether the mesh is fine enough.
"""
