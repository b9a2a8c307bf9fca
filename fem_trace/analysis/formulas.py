"""Exact traces of sums of resolvents and filters."""

from fem_trace.core.estimate import Estimate
from fem_trace.estimators.run import Formula
from fem_trace.operators.algebra import Adjoint, Operator
from fem_trace.operators.resolvent import FormOperator
from fem_trace.runtime.job import Job
from fem_trace.solvers.determinant import has_determinant


def determinant_formula(F: Operator, job: Job) -> Formula | None:
    """The trace by determinants, if F is a sum of resolvents and filters that allows it."""
    terms = []
    for number, term in F._terms():
        atom = term.operator if isinstance(term, Adjoint) else term
        if not isinstance(atom, FormOperator) or not has_determinant(atom._pencil()):
            return None
        terms.append((number(), atom, atom is not term))
    atoms = {id(atom): atom for _, atom, _ in terms}

    def evaluate() -> Estimate:
        before, value, error = sum(atom._solves for atom in atoms.values()), 0j, 0.0
        traces = {
            key: atom._determinant_trace(job.part(f"determinants {index}"))
            for index, (key, atom) in enumerate(atoms.items())
        }
        for number, atom, adjoint in terms:
            own, bound = traces[id(atom)]
            own = own.real if atom.hermitian or atom._real else own
            value += number * (own.conjugate() if adjoint else own)
            error += abs(number) * bound
        real = F.hermitian or not value.imag
        solves = sum(atom._solves for atom in atoms.values()) - before
        return Estimate(
            float(value.real) if real else complex(value),
            float(error),
            method="exact",
            solves=solves,
        )

    return Formula(evaluate, sum(atom._determinant_cost for atom in atoms.values()))
