"""Rank-revealing orthonormalization in L², from Gram matrices alone."""

import numpy as np

from fem_trace.core.quasimatrix import Array, Quasimatrix

# A Gram matrix squares the singular values, so it resolves those within 1e-5 of the largest.
_RESOLVED = 1e-10


def qr(
    block: Quasimatrix, basis: Quasimatrix | None = None, tolerance: float = 1e-14
) -> tuple[Quasimatrix, Array]:
    """Factor `block` as Q · R, where Q is orthonormal and begins with the columns of `basis`.

    Each pass takes the directions that the Gram matrix of what is left can resolve, and
    orthonormalizes them twice (the SVQB step of Stathopoulos and Wu, 2002). All work is
    level-3 BLAS, and a well-conditioned block needs one pass. Directions below `tolerance`
    times a column's norm are dropped, so R has as many rows as the numerical rank. It is not
    triangular.
    """
    basis = Quasimatrix.empty(block.space) if basis is None else basis
    norms = np.sqrt(np.abs(block.inner(block).diagonal()))
    rest = block.with_array(block.array / np.where(norms > 0, norms, 1))
    while len(rest) and len(basis) < block.space.dim:
        rest = _project_out(basis, rest)
        squares, directions = np.linalg.eigh(rest.inner(rest))
        resolved = squares > max(_RESOLVED * squares[-1], len(block) * tolerance**2)
        if not resolved.any():
            break
        new = _project_out(basis, rest @ (directions[:, resolved] / np.sqrt(squares[resolved])))
        basis = basis.append(_polish(new))
        rest = rest @ directions[:, ~resolved]
    return basis, basis.inner(block)


def _project_out(basis: Quasimatrix, block: Quasimatrix) -> Quasimatrix:
    return block - basis @ basis.inner(block) if len(basis) else block


def _polish(block: Quasimatrix) -> Quasimatrix:
    """Orthonormalize a block that was nearly orthonormal before the basis was projected out."""
    squares, directions = np.linalg.eigh(block.inner(block))
    # A direction that has lost most of its length was rounding error within the basis.
    kept = squares > 0.25
    return block @ (directions[:, kept] / np.sqrt(squares[kept]))
