"""Names under which our work shows in PETSc's log."""

from firedrake.petsc import PETSc


def event(name: str) -> PETSc.LogEvent:
    """A context that shows as FemTrace<name> under PETSc's -log_view."""
    return PETSc.Log.Event(f"FemTrace{name}")
