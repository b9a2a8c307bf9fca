"""The far field of incoherent currents: radiation patterns, cones and diffraction orders.

By reciprocity, the amplitude that goes in a direction is an integral of the field against the plane
wave that arrives from there. Start with amplitudes.py, which writes that integral over the PML.
background.py finds the flat layers that run through the PML, and stack.py their plane waves.
channels.py converts the user's directions, and lists those of a grating. cone.py has the quadrature
over a cone. pattern.py holds the public `radiation_pattern`, and result.py its result.
"""
