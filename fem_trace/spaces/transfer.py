"""Carry spaces, forms, data and boundary conditions to a higher degree or to another mesh.

An operator is rebuilt by passing each of its arguments through one `Transfer`. Constants stay the
same objects, so the rebuilt operator follows them as the original does. Functions are exact data,
and keep their degree.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from typing import Any, NoReturn

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl import classes
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal
from ufl.domain import extract_unique_domain

from fem_trace.core.errors import InputError, option
from fem_trace.meshes.refinement.refined_mesh import Refinement
from fem_trace.spaces.l2 import is_point_space, mesh_of
from fem_trace.spaces.scalar_type import InternalConstant

_LENGTHS = (
    classes.CellDiameter,
    classes.Circumradius,
    classes.MinCellEdgeLength,
    classes.MaxCellEdgeLength,
    classes.MinFacetEdgeLength,
    classes.MaxFacetEdgeLength,
)


def refuse_transfer(subject: str) -> NoReturn:
    """Raise the error for something that exists on one space alone."""
    raise InputError(
        f"{subject} cannot be carried to another space, which {option('mesh_error', True)} and "
        f"{option('adapt', True)} need. Use convergence_study, which calls a function of yours to "
        "build the operator on each mesh."
    )


def degree_of(V: WithGeometry) -> int:
    """Return the degree by which the user has named V's element, or the highest of a mixed one."""
    return max(int(np.max(part.ufl_element().degree())) for part in V.subspaces)


def changed_degree(V: WithGeometry, degrees: int) -> WithGeometry | None:
    """Return V with `degrees` more on each part, or None if some part has no such element."""
    parts = []
    for part in V.subspaces:
        element, degree = part.ufl_element(), degree_of(part) + degrees
        # Beside Lagrange elements of a higher degree, bubbles would be linearly dependent.
        if "Bubble" in repr(element) or degree < 0:
            return None
        try:
            parts.append(fd.FunctionSpace(part.mesh(), element.reconstruct(degree=degree)))
        except Exception:  # UFL, FInAT and FIAT each raise their own kinds for a missing degree.
            return None
    return parts[0] if len(V) == 1 else fd.MixedFunctionSpace(parts)


class Transfer:
    """The map from the user's discretization to another one. Its methods are collective.

    Calling it carries a form, an expression, or a list, tuple or dict of them. Anything else is
    returned as it is.

    Parameters
    ----------
    given : FunctionSpace
        A space on the user's mesh.
    degrees : int
        What is added to the degree of every space of test and trial functions.
    target : Mesh
        The new mesh. It has the cells of the given one, or those of `refinement`.

    Attributes
    ----------
    conditions : dict
        Its keys are the conditions of all UFL conditionals that have been carried.
    blends : dict
        For some conditions, a share and a truth value of 0 or 1, as fields on the new mesh. That
        share of a conditional then takes the branch which the truth value selects.
    """

    def __init__(
        self,
        given: WithGeometry,
        degrees: int,
        target: fd.MeshGeometry,
        refinement: Refinement | None = None,
    ) -> None:
        self._given, self.degrees, self.target = given, degrees, target
        self._source, self._refinement = mesh_of(given), refinement
        # The cell size h in a form sets a penalty or a stabilization, for the user's degree p. For
        # another degree, the inverse inequalities ask for the same h / (p + 1)².
        count = degree_of(given) + 1
        self._size_factor = InternalConstant((count / (count + degrees)) ** 2)
        self._made: dict[Hashable, Any] = {}
        self.conditions: dict[Expr, None] = {}
        self.blends: dict[Expr, tuple[Expr, Expr]] = {}

    def at_given_degree(self) -> Transfer:
        """Return a new transfer to the same mesh, which adds no degree."""
        return Transfer(self._given, 0, self.target, self._refinement)

    def once(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """Return the result of `make`, which is called only the first time for each key."""
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def mesh(self, mesh: fd.MeshGeometry) -> fd.MeshGeometry:
        """Return the mesh that takes the place of one in a form."""
        if mesh is self._source or mesh is self.target:
            return self.target
        if mesh.topological_dimension and self.target is not self._source:
            refuse_transfer("An operator on several meshes")
        return mesh

    def space(self, V: WithGeometry) -> WithGeometry:
        """Return the new space for a space of test or trial functions."""
        return V if is_point_space(V) else self.once(V, lambda: self._space(V))

    def _space(self, V: WithGeometry) -> WithGeometry:
        raised = changed_degree(V, self.degrees) if self.degrees else V
        if raised is None:
            refuse_transfer(f"The element {V.ufl_element()}")
        return V.reconstruct(mesh=self.mesh(mesh_of(V)), element=raised.ufl_element())

    def __call__(self, item: Any) -> Any:
        if isinstance(item, ufl.Form):
            return ufl.Form([self._integral(integral) for integral in item.integrals()])
        if isinstance(item, Expr):
            return self._expression(item)
        if isinstance(item, Mapping):
            return {key: self(value) for key, value in item.items()}
        if isinstance(item, np.ndarray) and item.dtype == object:
            return self(item.tolist())
        return type(item)(map(self, item)) if isinstance(item, list | tuple) else item

    def _integral(self, integral: ufl.Integral) -> ufl.Integral:
        """Carry an integral, and raise the degree of its quadrature if the user has fixed that."""
        old, metadata = integral.ufl_domain(), dict(integral.metadata())
        new = self.mesh(old)
        if self.degrees and metadata.get("quadrature_rule", "default") != "default":
            # A rule of the user's own, such as one that lumps the mass, is for one element only.
            metadata.pop("quadrature_rule")
            metadata.pop("quadrature_degree", None)
        if isinstance(degree := metadata.get("quadrature_degree"), int):
            curving = _geometry_degree(new) - _geometry_degree(old)
            extra = 2 * self.degrees + new.topological_dimension * curving
            metadata["quadrature_degree"] = degree + max(extra, 0)
        if integral.subdomain_data() is not None and self._refinement:
            refuse_transfer("An integral with subdomain_data")
        is_two_sided = integral.integral_type().startswith("interior_facet")
        integrand = self._expression(integral.integrand(), blend=not is_two_sided)
        return integral.reconstruct(integrand=integrand, domain=new, metadata=metadata)

    def _expression(self, expression: Expr, blend: bool = True) -> Expr:
        if blend:
            expression = self._blended(expression)
        leaves = extract_type(expression, (classes.FormArgument, classes.GeometricQuantity))
        # Sorted, since carrying a Function is collective.
        functions = sorted((f for f in leaves if isinstance(f, fd.Function)), key=fd.Function.count)
        mapping = {f: self.function(f) for f in functions}
        mapping |= {leaf: self._leaf(leaf) for leaf in sorted(leaves - set(functions), key=repr)}
        return ufl.replace(expression, mapping)

    def _blended(self, expression: Expr) -> Expr:
        """Record the conditions of an expression, and apply the `blends` to its conditionals."""
        new: dict[Expr, Expr] = {}
        for node in unique_post_traversal(expression):
            operands = [new[operand] for operand in node.ufl_operands]
            changed = self.blends and operands
            new[node] = node._ufl_expr_reconstruct_(*operands) if changed else node  # noqa: SLF001
            if isinstance(node, classes.Conditional):
                self.conditions[node.ufl_operands[0]] = None
                if node.ufl_operands[0] in self.blends:
                    share, truth = map(fd.real, self.blends[node.ufl_operands[0]])
                    branch = truth * operands[1] + (1 - truth) * operands[2]
                    new[node] = (1 - share) * new[node] + share * branch
        return new[expression]

    def _leaf(self, leaf: Expr) -> Expr:
        """Carry a test or trial function, or a geometric quantity such as x or a cell's size."""
        if isinstance(leaf, classes.Argument):
            return leaf.reconstruct(self.space(leaf.function_space()))
        mesh = self.mesh(extract_unique_domain(leaf))
        new, dimension = type(leaf)(mesh), mesh.topological_dimension
        powers = {_LENGTHS: 1, classes.FacetArea: dimension - 1, classes.CellVolume: dimension}
        for kind, power in powers.items():
            if isinstance(leaf, kind) and self.degrees and power:
                return fd.real(self._size_factor**power) * new
        return new

    def function(self, f: fd.Function) -> fd.Function:
        """Return a Function on the new mesh that equals `f`.

        It shares the values of `f`, unless it is a field and the mesh is refined.
        """
        return self.once(f, lambda: self._function(f))

    def _function(self, f: fd.Function) -> fd.Function:
        V = f.function_space()
        if any("Quadrature" in part.ufl_element().family() for part in V.subspaces):
            refuse_transfer("A Function of values at quadrature points")
        mesh = self.mesh(mesh_of(V))
        if mesh is mesh_of(V):
            return f
        if f is self._source.coordinates:
            return mesh.coordinates
        if not self._refinement or V.ufl_element().family() == "Real":
            return on_mesh(f, mesh)
        if len(V) == 1:
            return on_mesh(self._refinement.copy(f), mesh)
        parts = [self.function(part) for part in f.subfunctions]
        whole = fd.Function(fd.MixedFunctionSpace([part.function_space() for part in parts]))
        for own, part in zip(whole.subfunctions, parts, strict=True):
            own.dat.data_wo[...] = part.dat.data_ro
        return whole

    def boundary_condition(self, bc: fd.DirichletBC) -> fd.DirichletBC:
        """Carry a boundary condition, whose data are zero."""
        if type(bc).nodes is not fd.DirichletBC.nodes:
            refuse_transfer("A boundary condition that chooses its own nodes")
        V = self.space(bc.parent_function_space)
        for index in bc._indices:  # noqa: SLF001 (Firedrake has no public path to a subspace)
            V = V.sub(index)
        return fd.DirichletBC(V, 0, bc.sub_domain)

    def nullspace(self, nullspace: Any, V: WithGeometry) -> Any:
        """Carry the null space of a form on the user's space V, or None."""
        if isinstance(nullspace, fd.MixedVectorSpaceBasis):
            W = self.space(V)
            bases = [
                self.nullspace(basis, V.sub(i)) if isinstance(basis, fd.VectorSpaceBasis) else W[i]
                for i, basis in enumerate(nullspace)
            ]
            return fd.MixedVectorSpaceBasis(W, bases)
        vectors = nullspace and nullspace._vecs  # noqa: SLF001 (they have no public name)
        if not vectors:
            return nullspace
        W = self.space(V.collapse() if len(V) == 1 else V)
        carried = [fd.Function(W).interpolate(self.function(vector)) for vector in vectors]
        basis = fd.VectorSpaceBasis(carried, nullspace._constant, V.comm)  # noqa: SLF001
        basis.orthonormalize()
        return basis


def on_mesh(f: fd.Function, mesh: fd.MeshGeometry) -> fd.Function:
    """Return a Function that shares the values of `f`, on another mesh with the same cells."""
    return fd.Function(fd.FunctionSpace(mesh, f.ufl_element()), val=f.dat, name=f.name())


def _geometry_degree(mesh: fd.MeshGeometry) -> int:
    return degree_of(mesh.coordinates.function_space())
