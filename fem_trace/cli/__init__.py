"""The batch command. Only `commands` and `outputs` import Firedrake."""
