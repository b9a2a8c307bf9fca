"""Applications: the density of states and the mean field intensity."""
