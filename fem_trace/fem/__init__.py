"""L² spaces, operators and probes on Firedrake meshes."""
