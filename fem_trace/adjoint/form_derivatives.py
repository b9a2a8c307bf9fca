"""Differentiate a form in a parameter, and contract the result with blocks of columns.

For a field p, the derivative of a(u, v) has three arguments: u, v and the direction of p. Functions
take the place of u and v, so that Firedrake assembles a vector over p. That takes one assembly for
each pair of columns. If the form couples no cells, the columns are instead summed first, into a
small matrix on each cell. It then takes one assembly for each basis function of a cell.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from firedrake.formmanipulation import split_form
from firedrake.functionspaceimpl import WithGeometry
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.algorithms.apply_integral_scaling import apply_integral_scaling
from ufl.algorithms.compute_form_data import preprocess_form
from ufl.core.expr import Expr

from fem_trace.adjoint.controls import Parameter
from fem_trace.adjoint.mapped_elements import StrainResponse
from fem_trace.adjoint.tangents import conjugate_linear, measure_tangent, tangent
from fem_trace.core.errors import InputError
from fem_trace.core.quasimatrix import Array, blocks
from fem_trace.runtime.events import event
from fem_trace.spaces.blocks import set_values, values_of
from fem_trace.spaces.cells import cell_nodes, owned_cells
from fem_trace.spaces.dependencies import coefficients_in
from fem_trace.spaces.layout import owned_nodes, owned_unknowns, with_halo
from fem_trace.spaces.scalar_type import COMPLEX, SCALAR

_CACHED_FORMS = 24  # A parameter keeps the derivatives of this many forms, those used last.
_CHUNK = 2**16  # Numbers that are gathered at a time, few enough to stay in the processor's cache.


def differentiate_form(
    form: ufl.Form, parameter: Parameter, measure_power: float = 1.0
) -> list[FormDerivative]:
    """Return the derivative of each block of a form that depends on a parameter.

    On a moving mesh, the form's measure changes as if it were raised to `measure_power`.
    """
    moves = any(map(parameter.moves, form.ufl_domains()))
    if not moves and all(parameter.tangent_of(item) is None for item in coefficients_in([form])):
        return []
    cache, key = parameter.cache, (form, measure_power)
    if key not in cache:
        if moves and len(ufl.domain.extract_domains(form)) > 1:
            raise InputError("A form on several meshes has no derivative in their coordinates.")
        derivatives = (
            FormDerivative(form, block.indices, block.form, parameter, measure_power)
            for block in split_form(form)
            if isinstance(block.form, ufl.Form)
        )
        cache[key] = [derivative for derivative in derivatives if not derivative.form.empty()]
    cache[key] = cache.pop(key)  # Move it to the end, as the one used last.
    if len(cache) > _CACHED_FORMS:
        del cache[next(iter(cache))]
    return cache[key]


def _with_explicit_quadrature(form: ufl.Form) -> Iterator[ufl.Integral]:
    """Yield integrals that sum to a form, with the compiler's quadrature degrees made explicit.

    The derivative must use the form's quadrature points, but would be given a higher degree.
    """
    is_fixed = fd.parameters["form_compiler"].get("quadrature_degree", "auto") != "auto" or any(
        "Quadrature" in item.ufl_element().family() for item in form.coefficients()
    )
    # The compiler adds up the integrands of one type and metadata on each tag.
    groups: dict[Any, dict[Any, ufl.Integral]] = defaultdict(dict)
    for integral in preprocess_form(form, COMPLEX).integrals():
        if is_fixed or "quadrature_degree" in integral.metadata():
            yield integral
            continue
        by_tag = groups[integral.integral_type(), repr(sorted(integral.metadata().items()))]
        tags = integral.subdomain_id()
        for tag in tags if isinstance(tags, tuple) else (tags,):
            before = by_tag[tag].integrand() if tag in by_tag else 0
            by_tag[tag] = integral.reconstruct(before + integral.integrand(), subdomain_id=tag)
    for by_tag in groups.values():
        everywhere = by_tag.pop("everywhere", None)
        shared = everywhere.integrand() if everywhere else 0
        if everywhere:
            yield _with_degree_of(everywhere, shared)
        for tag, integral in by_tag.items():
            whole = shared + integral.integrand()
            yield _with_degree_of(integral, whole)
            if everywhere:
                # On this tag the shared integrand gets the degree of the sum, in place of its own.
                here = everywhere.reconstruct(subdomain_id=tag)
                finer, plain = _with_degree_of(here, whole), _with_degree_of(here, shared)
                if finer.metadata() != plain.metadata():
                    yield from (finer, -plain)


def _with_degree_of(integral: ufl.Integral, integrand: Expr) -> ufl.Integral:
    """Give an integral the quadrature degree that the compiler would choose for `integrand`."""
    key, metadata = "estimated_polynomial_degree", integral.metadata()
    marked = integral.reconstruct(metadata={key: estimate_total_polynomial_degree(integrand)})
    degree = apply_integral_scaling(marked).metadata()[key]  # It adds the Jacobian's degree.
    if "max_quadrature_degree" in metadata:
        degree = min(degree, metadata["max_quadrature_degree"])
    return integral.reconstruct(metadata=metadata | {"quadrature_degree": degree})


class FormDerivative:
    """The derivative of a functional, or of the `block` with these `indices` of a `whole` form.

    Attributes
    ----------
    form : ufl.Form
        The derivative. If the parameter is a Constant or a Real Function, it has the arguments of
        the block. If the parameter is a field, Functions replace those arguments, and the only
        argument is the parameter's direction. The methods of this class serve only a field.
    rows : list of slice
        This rank's unknowns of the block's test and trial space, among those of the whole form.
    is_cellwise : bool
        Whether the form can be contracted with a matrix on each cell. It must couple no cells, and
        its spaces must have broken versions, which Firedrake lacks on hexahedra.
    """

    def __init__(
        self,
        whole: ufl.Form,
        indices: tuple[int, ...],
        block: ufl.Form,
        parameter: Parameter,
        measure_power: float,
    ) -> None:
        self._space = parameter.space
        arguments = zip(whole.arguments(), indices, strict=True)
        self.rows = [_rows_of(argument.function_space(), index) for argument, index in arguments]
        integrals = list(_with_explicit_quadrature(block))
        spaces = [argument.function_space() for argument in block.arguments()]
        self.is_cellwise = (
            len(ufl.domain.extract_domains(block)) == 1
            and not any(map(_on_interior_facets, integrals))
            and not any(
                V.boundary_set or V.mesh().ufl_cell().cellname == "hexahedron" for V in spaces
            )
        )
        self._sides = [] if self._space is None else [_Side(V, self.is_cellwise) for V in spaces]
        functions = dict(zip(block.arguments(), (s.function for s in self._sides), strict=False))
        derivatives = []
        for integral in integrals:
            integrand = ufl.replace(integral.integrand(), functions)
            change = tangent(integrand, parameter, _on_interior_facets(integral))
            change += measure_power * measure_tangent(integral, parameter) * integrand
            if not isinstance(change, ufl.classes.Zero):
                if COMPLEX and self._space is not None:
                    change = conjugate_linear(change, parameter.direction)
                derivatives.append(integral.reconstruct(change))
        self.form = ufl.Form(derivatives)
        self._responses = [f for f in coefficients_in([self.form]) if isinstance(f, StrainResponse)]

    @cached_property
    def _assembler(self) -> tuple[Any, fd.Cofunction]:
        assert self._space is not None
        return get_assembler(self.form), fd.Cofunction(self._space.dual())

    def assemble(self) -> Array:
        """Assemble `form` at the present values of its Functions. The call is collective."""
        with event("Contract"):
            for response in self._responses:
                response.update()
            assembler, tensor = self._assembler
            return values_of(assembler.assemble(tensor=tensor))

    @cached_property
    def _cells(self) -> Array:
        """This rank's cells on which the form may be nonzero."""
        mesh, integrals = self._sides[0].function.function_space().mesh(), self.form.integrals()
        owned = np.arange(owned_cells(mesh))
        if mesh.extruded or any(item.integral_type() != "cell" for item in integrals):
            return owned
        tags = {tag for item in integrals for tag in np.ravel(item.subdomain_id()).tolist()}
        if "everywhere" in tags:
            return owned
        return np.intersect1d(owned, np.hstack([mesh.cell_subset(t).indices for t in sorted(tags)]))

    def cell_matrices(self, left: Array, right: Array, factor: complex) -> Array:
        """Return the part of factor · conj(left) · rightᵀ that belongs to each cell.

        The shape is (cells, test functions of a cell, trial functions of a cell).
        """
        with event("Gather"):
            test, trial = self._sides
            left_table, right_table = test.by_node(left), trial.by_node(right)
            result = np.empty((len(self._cells), test.per_cell, trial.per_cell), SCALAR)
            for part in blocks(len(result), _CHUNK // (trial.per_cell * left.shape[1]) + 1):
                cells = self._cells[part]
                x, y = test.by_cell(cells, left_table), trial.by_cell(cells, right_table)
                product = factor * (np.conjugate(x, out=x) @ y.mT)
                result[part] = product if COMPLEX else product.real
            return result

    def contract_cell_matrices(self, matrices: Array) -> Array:
        """Return Re tr(factor · leftᴴ · dA · right), given its `cell_matrices` or a sum of such."""
        test, trial = self._sides
        total = 0.0
        for index, unit in enumerate(np.eye(test.per_cell)):
            test.set_on_cells(self._cells, unit)
            trial.set_on_cells(self._cells, matrices[:, index])
            total = total + self.assemble().real
        return np.asarray(total)

    def contract_columns(self, left: Array, right: Array, factor: complex, pairs: Any) -> Array:
        """Return a row Re(factor · left[:, a]ᴴ · dA · right[:, b]) for each of the pairs (a, b)."""
        test, trial = self._sides
        in_parts = not COMPLEX and np.result_type(left, right, factor).kind == "c"

        def contract(x: Array, y: Array) -> Array:
            test.set(x)
            trial.set(y)
            return self.assemble().real

        columns = ((left[:, a], factor * right[:, b]) for a, b in pairs)
        if in_parts:
            return np.array(
                [contract(x.real, y.real) + contract(x.imag, y.imag) for x, y in columns]
            )
        return np.array([contract(x, y) for x, y in columns])


def _on_interior_facets(integral: ufl.Integral) -> bool:
    return integral.integral_type().startswith("interior")


def _rows_of(V: WithGeometry, index: int) -> slice:
    """Return where subspace `index` lies among this rank's unknowns of V."""
    offsets = np.cumsum([0, *(owned_unknowns(W) for W in V.subspaces)])
    return slice(offsets[index], offsets[index + 1])


class _Side:
    """A Function that stands in a form for its test or its trial function in V.

    If `cellwise`, the Function is discontinuous, so that each cell can have values of its own.

    Attributes
    ----------
    per_cell : int
        The number of basis functions on one cell. It is set only if `cellwise` is true.
    """

    def __init__(self, V: WithGeometry, cellwise: bool) -> None:
        self._V = V = V.collapse()
        self._is_broken = cellwise and not (
            V.finat_element.is_dg() or "Quadrature" in V.ufl_element().family()
        )
        self.function = fd.Function(V.broken_space() if self._is_broken else V)
        if cellwise:
            # A row for each cell, with its nodes in V and in the Function's space.
            self._nodes = np.ascontiguousarray(cell_nodes(V).T)
            self._broken_nodes = np.ascontiguousarray(cell_nodes(self.function.function_space()).T)
            self.per_cell = self._nodes.shape[1] * V.block_size

    @cached_property
    def _sources(self) -> Array:
        """For each of this rank's broken nodes, the node of V that it is a copy of."""
        sources = np.zeros(self._broken_nodes.size, int)
        sources[self._broken_nodes] = self._nodes
        return sources[: owned_nodes(self.function.function_space())]

    def set(self, column: Array) -> None:
        """Make the Function equal to the one with these coefficients in V."""
        if self._is_broken:
            column = self.by_node(column[:, None]).take(self._sources, axis=0).ravel()
        set_values(self.function, column)

    def set_on_cells(self, cells: Array, values: Array) -> None:
        """Give each of some cells its row of coefficients, or all of them the same row."""
        nodes, components = self._broken_nodes.shape[1], self._V.block_size
        table = self.function.dat.data_wo.reshape(-1, components)
        table[self._broken_nodes[cells]] = values.reshape(-1, nodes, components)

    def by_node(self, block: Array) -> Array:
        """Return a block in the shape (nodes with the halo, components, columns). Collective."""
        components, columns = self._V.block_size, block.shape[1]
        if self._V.comm.size > 1:
            block = with_halo(self._V, block.reshape(-1, components * columns))
        return block.reshape(-1, components, columns)

    def by_cell(self, cells: Array, table: Array) -> Array:
        """Gather a table from `by_node` into the shape (cells, basis functions, columns)."""
        return table[self._nodes[cells]].reshape(len(cells), self.per_cell, table.shape[2])
