"""Applications: light from incoherent currents, and a Schrödinger operator's states."""
