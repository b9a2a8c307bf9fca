"""The base class of all estimators: a low-rank part that grows, and a sampled remainder."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from fem_trace.core.errors import InputError, SolveError
from fem_trace.core.estimate import Estimate, combine_errors
from fem_trace.core.protocols import BlockOperator, Sampler
from fem_trace.core.quasimatrix import BLOCK, Array, Quasimatrix, append_columns, blocks
from fem_trace.estimators.statistics import Mean, mean, moments, no_moments

# Maps probes G, their `BlockOperator.image` and GᴴFG to GᴴRG, for the remainder R of F.
Residual = Callable[[Quasimatrix, Array, Array], Array]

# A user's inner solves may leave this relative asymmetry. More shows that F is not Hermitian.
MAX_ASYMMETRY = 1e-3
# Variances are squares of forms, so forms must lie between this size and its inverse, or else
# a variance could overflow or underflow.
_LARGEST = 1e130
# With smooth probes the sketch gets at most this share, since only samples can measure the bias.
_SMOOTH_SKETCH_SHARE = 0.7
# Leave-one-out terms are correlated, so a fresh sample is worth about this many of them.
SAMPLE_WEIGHT = 2.0
# The attributes that nearly every estimator stores in a checkpoint.
COUNTERS = ("samples", "products", "solves", "scale", "noise")
# The key in a checkpoint of each stored attribute that has another name. Keys never change.
_STORED_KEYS = {
    # The estimators of a diagonal.
    "error_estimate": "doubt",
    "exact_sums": "known",
    "expanded": "followed",
    "sketch_products": "sketched",
    # Lanczos quadrature.
    "block_start": "last",
    "is_krylov": "is_closed",
    "krylov": "closed",
    "model_forms": "control",
    "next_check": "due",
    "noise_floor": "grain",
    "previous_gauss": "before",
    "ritz_samples": "tested",
    "round_start": "first",
    "sketch_full": "full",
    "sketch_inputs": "inputs",
}


def require_finite(forms: Array) -> Array:
    """Return an array that was computed from products, or raise if it holds NaN or infinity."""
    if not np.isfinite(forms).all():
        raise SolveError(
            "A product with the operator holds NaN or infinity. "
            "Check its coefficients, and what any callable in it returns."
        )
    return forms


class Estimator:
    """An estimate of tr F: the trace of a low-rank part, plus Hutchinson's for the remainder.

    A method sets the class attributes and defines `extend` and `deflate`. A driver calls `step`
    until a budget is spent, and then `estimate`. Both are collective. A budget is counted in
    products, which are applications of F to one function.

    The sketch and the sample can each grow at any time with no product lost. While the sketch may
    still grow, the probes of the sample are kept, since the remainder changes with the sketch. Once
    the sketch has `max_sketch` columns, the samples stream through running sums.

    Smooth probes bias the estimate. To measure that bias, every second one has a white partner:
    the white noise from which it was smoothed.

    Attributes
    ----------
    name : str
        What `method=` calls the method.
    needs_positive : bool
        Whether the method is valid only for a positive operator.
    sketch_share : float
        The share of the products that goes to the sketch.
    sketch_cost : int
        The products that one column of the sketch takes.
    least_sketch : int
        The fewest columns that the method can work with.
    stored : tuple of str
        The attributes that a checkpoint holds: numbers, arrays, quasimatrices and their images.
    sketch, probes : Sampler
        The sources of the sketch's columns and of the remainder's probes.
    columns, samples : int
        How many columns of the sketch, and how many probes of the remainder, have been drawn.
    scale, noise : float
        The largest quadratic form of F seen so far, and the relative error of such a form.
    kept, kept_white : Quasimatrix
        The kept probes and their white partners. Their images are kept beside them.
    sums, bias_sums : array
        The `moments` of the streamed samples, and of their differences from their partners.
    """

    name: str
    needs_positive: ClassVar[bool] = False
    sketch_share: ClassVar[float] = 0.0
    sketch_cost: ClassVar[int] = 1
    least_sketch: ClassVar[int] = 1
    stored: ClassVar[tuple[str, ...]] = (
        "columns", *COUNTERS,
        "kept", "kept_image", "kept_white", "kept_white_image", "sums", "bias_sums",
    )  # fmt: skip

    def __init__(
        self, operator: BlockOperator, sketch: Sampler, probes: Sampler, max_sketch: int
    ) -> None:
        self.operator, self.sketch, self.probes = operator, sketch, probes
        self.max_sketch = max(max_sketch, self.least_sketch) if self.sketch_share else 0
        self.columns = self.samples = self.products = self.solves = 0
        self.scale = operator.magnitude
        self.noise = operator.accuracy
        self.kept = self.kept_white = Quasimatrix.empty(operator.space, is_load=True)
        self.kept_image = self.kept_white_image = np.zeros((0, 0))
        self.sums, self.bias_sums = no_moments(), no_moments()
        self._deflation: tuple[complex, Residual] | None = None

    def extend(self, block: Quasimatrix) -> None:
        """Add the probes in `block` to the sketch."""
        raise NotImplementedError

    def deflate(self) -> tuple[complex, Residual]:
        """Return the trace of the low-rank part, and a function that subtracts it from forms."""
        raise NotImplementedError

    def sketch_mean(self) -> Mean | None:
        """Return a leave-one-out estimate of tr F from the sketch alone, if the method has one."""
        return None

    @property
    def streaming(self) -> bool:
        """Whether the sketch is complete, so that the error falls only as products^(-1/2)."""
        return self.columns >= self.max_sketch

    @property
    def least_products(self) -> int:
        """The fewest products that give both a value and an error."""
        smooth = not self.probes.is_white
        if not self.sketch_share:
            return 3 if smooth else 2
        sketch = self.least_sketch * self.sketch_cost
        if smooth:
            return sketch + 2  # One sample and its white partner.
        return sketch + 1 if self.sketch_share < 1 else sketch

    def split_budget(self, products: int) -> tuple[int, int]:
        """Return the sketch columns and the samples that a total of `products` pays for."""
        share, spare = self.sketch_share, products - self.least_products
        if not self.probes.is_white:
            share = min(share, _SMOOTH_SKETCH_SHARE)
        columns = int(share * products + 1e-9) // self.sketch_cost
        columns = min(columns, self.least_sketch + spare // self.sketch_cost, self.max_sketch)
        columns = max(columns, self.columns, min(self.least_sketch, self.max_sketch))
        rest = max(products - columns * self.sketch_cost, 0)
        if not self.probes.is_white:
            return columns, 2 * rest // 3  # Every second sample has a white partner.
        if share < 1 or columns >= self.max_sketch:
            return columns, rest
        return columns, 0  # A leave-one-out method samples only once its sketch is complete.

    def step(self, products: int, width: int) -> bool:
        """Take about `width` more probes towards a total of `products`. Return False if done."""
        columns, samples = self.split_budget(products)
        solves = self.operator.solves
        if self.columns < columns:
            # A solve with a few columns costs as much as with many, so a short last block is
            # merged with this one.
            last = columns - self.columns <= width + BLOCK // 2
            indices = range(self.columns, columns if last else self.columns + width)
            self.extend(self.sketch.draw(indices))
            self.columns, self._deflation = indices.stop, None
        elif self.samples < samples:
            self._sample(range(self.samples, min(self.samples + width, samples)))
        else:
            return False
        self.solves += self.operator.solves - solves
        if self.streaming and len(self.kept):
            self.sums, self.bias_sums = self._all_moments()
            self.kept = self.kept_white = Quasimatrix.empty(self.operator.space, is_load=True)
            self.kept_image = self.kept_white_image = np.zeros((0, 0))
        return True

    def estimate(self) -> Estimate:
        """Return the estimate from all products so far."""
        sums, bias_sums = self._all_moments()
        parts: list[tuple[float, Mean]] = []  # Uncorrelated estimates of tr F, with their weights.
        if (from_sketch := self.sketch_mean()) is not None:
            parts.append((float(self.columns), from_sketch))
        if self.samples:
            remainder = mean(sums, self.probes.is_complex)
            sampled = remainder._replace(value=remainder.value + self._deflated()[0])
            parts.append((SAMPLE_WEIGHT * self.samples, sampled))
        weights = sum(weight for weight, _ in parts)
        errors = [(weight / weights * part.stderr, part.dof) for weight, part in parts]
        stderr, dof = combine_errors([*errors, (self.floor, np.inf)])
        bias = mean(bias_sums, self.probes.is_complex) if bias_sums[0] else Mean(0, 0.0, np.inf)
        return Estimate(
            value=self.scalar(sum(weight * part.value for weight, part in parts) / weights),
            stderr=stderr,
            dof=dof,
            bias=self.scalar(bias.value) if bias_sums[0] else 0.0,
            bias_stderr=bias.stderr,
            bias_dof=bias.dof,
            method=self.name,
            products=self.products,
            solves=self.solves,
        )

    @property
    def floor(self) -> float:
        """The error that the solves and rounding leave, however many products are taken."""
        return self.noise * self.scale

    @property
    def real(self) -> bool:
        """Whether the trace is known to be real."""
        return self.operator.hermitian or self.operator.real_trace

    def scalar(self, value: complex) -> float | complex:
        """Convert a value to a float if the trace is known to be real, and else to a complex."""
        return float(value.real) if self.real else complex(value)

    def apply(self, block: Quasimatrix) -> tuple[Quasimatrix, Array]:
        """Return F · block and blockᴴ · F · block, and count and check the products."""
        result = self.operator.apply(block)
        self.products += len(block)
        return result, self._checked(block.inner(result))

    def image(self, block: Quasimatrix) -> Array:
        """Return the operator's image of a block, and count the products."""
        self.products += len(block)
        return self.operator.image(block)

    def _checked(self, forms: Array) -> Array:
        """Return a matrix GᴴFG after checking it, and update `scale` and `noise` from it.

        If F is Hermitian, the asymmetry of the matrix measures the error of the products.
        """
        size = float(np.abs(require_finite(forms)).max())
        self.scale = max(self.scale, size)
        if self.scale and not 1 / _LARGEST < self.scale < _LARGEST:
            raise InputError(
                f"The operator's size is about {self.scale:.0e}, and its variance would leave the "
                f"range of floating point. Rescale it to within {1 / _LARGEST:g} and {_LARGEST:g}."
            )
        self.noise = max(self.noise, self.operator.accuracy)
        if self.operator.hermitian and size:
            asymmetry = float(np.abs(forms - forms.conj().T).max()) / self.scale
            if self.operator.user_claimed and asymmetry > max(
                MAX_ASYMMETRY, 100 * self.operator.accuracy
            ):
                raise InputError(
                    f"The operator is declared Hermitian or positive, but (f, Fg) and (Ff, g) "
                    f"differ by {asymmetry:.1e} of their size. Drop hermitian=True and "
                    "positive=True, or check that `adjoint` is the adjoint in L²."
                )
            self.noise = max(self.noise, asymmetry)
        return forms

    def _deflated(self) -> tuple[complex, Residual]:
        """Return the result of `deflate`, which is cached until the sketch grows."""
        if self._deflation is None:
            self._deflation = self.deflate()
        return self._deflation

    def _sample(self, indices: range) -> None:
        """Apply F to the probes with these indices, and to any white partners of theirs."""
        block = self.probes.draw(indices)
        image = self.image(block)
        white, white_image = block[:0], image[:, :0]
        partners = indices[indices.start % 2 :: 2]
        if partners and not self.probes.is_white:
            white = self.probes.draw_white(partners)
            white_image = self.image(white)
        if self.streaming:
            sums, bias_sums = self._remainder_moments(
                block, image, white, white_image, indices.start % 2
            )
            self.sums, self.bias_sums = self.sums + sums, self.bias_sums + bias_sums
        else:
            self.kept, self.kept_white = self.kept.append(block), self.kept_white.append(white)
            self.kept_image = append_columns(self.kept_image, image)
            self.kept_white_image = append_columns(self.kept_white_image, white_image)
        self.samples = indices.stop

    def _all_moments(self) -> tuple[Array, Array]:
        """Return `sums` and `bias_sums`, with the moments of the kept probes added."""
        kept = (self.kept, self.kept_image, self.kept_white, self.kept_white_image)
        sums, bias_sums = self._remainder_moments(*kept, first_paired=0)
        return self.sums + sums, self.bias_sums + bias_sums

    def _remainder_moments(
        self,
        block: Quasimatrix,
        image: Array,
        white: Quasimatrix,
        white_image: Array,
        first_paired: int,
    ) -> tuple[Array, Array]:
        """Return the moments of the remainder's forms, and of their change from white to smooth.

        The columns of `white` are the partners of every second probe, from `first_paired` on.
        """
        sums, bias_sums = no_moments(), no_moments()
        for part in blocks(len(block)):
            forms = self._remainder_forms(block[part], image[:, part])
            sums += moments(forms, self.probes.is_complex)
            paired = forms[first_paired::2, first_paired::2]
            if len(white) and len(paired):
                half = slice(part.start // 2, part.start // 2 + len(paired))
                change = paired - self._remainder_forms(white[half], white_image[:, half])
                bias_sums += moments(change, self.probes.is_complex)
        return sums, bias_sums

    def _remainder_forms(self, block: Quasimatrix, image: Array) -> Array:
        """Return GᴴRG for the probes G and the remainder R, made Hermitian if the trace is real."""
        forms = self._checked(self.operator.form(block, image, image))
        forms = self._deflated()[1](block, image, forms)
        return (forms + forms.conj().T) / 2 if self.real else forms

    @property
    def tall(self) -> list[str]:
        """The keys of the stored arrays that have a row for each unknown."""
        names = [name for name in self.stored if isinstance(getattr(self, name), Quasimatrix)]
        names += [name for name in self.stored if name.endswith("_image")]
        return [_STORED_KEYS.get(name, name) for name in names]

    def get_state(self) -> dict[str, Array]:
        """Return the `stored` attributes as arrays, by their keys in a checkpoint."""
        items = {_STORED_KEYS.get(name, name): getattr(self, name) for name in self.stored}
        return {
            key: item.array if isinstance(item, Quasimatrix) else np.asarray(item)
            for key, item in items.items()
        }

    def set_state(self, state: dict[str, Array]) -> None:
        """Restore the `stored` attributes from what `get_state` returned."""
        for name in self.stored:
            old, array = getattr(self, name), state[_STORED_KEYS.get(name, name)]
            if isinstance(old, Quasimatrix):
                setattr(self, name, old.with_array(array))
            else:
                setattr(self, name, array if array.ndim else array.item())
        self._deflation = None
