"""The batch command. Only `commands`, `outputs` and `problem` import Firedrake."""
