"""From what the user's function returns to one real vector of weighted residuals, and their cost."""

from __future__ import annotations

import contextlib
from types import ModuleType
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxde._base import checks
from jaxde._base.arithmetic import matmul
from jaxde._base.layout import as_array, is_array, namespace, unmasked
from jaxde._base.module import static
from jaxde._base.types import AnyArray, PyTree
from jaxde.problem.losses import LOSSES
from jaxde.problem.reading import Reading


class RawResiduals(Reading):
    """Gives the residuals as they were returned, in arrays."""

    has_columns: ClassVar[bool] = True

    def __call__(self, returned: Any, shape: tuple[int, ...], xp: ModuleType) -> tuple[Any, PyTree]:
        return xp.zeros(shape), _as_arrays(returned, shape, xp)


class Residuals(Reading):
    """Gives the cost, and as columns the numbers whose squares add up to twice that.

    Attributes:
        sigma: None, an array, or a pytree of them like the residuals.
        whitening: L⁻¹, if `sigma` can be a covariance matrix LLᵀ.
        masks: those of the masked arrays among the user's data.
        is_sigma_listed: whether an array `sigma` was written as a tuple or a list, which may have an entry for each
            data set.
    """

    has_columns: ClassVar[bool] = True
    has_rivals: ClassVar[bool] = True

    sigma: PyTree
    whitening: AnyArray | None
    f_scale: ArrayLike
    masks: tuple[AnyArray, ...] = ()
    loss: str = static()
    is_sigma_listed: bool = static(default=False)

    @classmethod
    def of(cls, sigma: PyTree, loss: str, f_scale: ArrayLike, masks: tuple[AnyArray, ...] = ()) -> Residuals:
        """Check the user's arguments."""
        loss = checks.look_up("loss", loss, {name: name for name in LOSSES})
        checks.number("f_scale", f_scale)
        if not checks.is_traced(f_scale) and not float(f_scale) > 0:  # type: ignore[arg-type]
            raise ValueError(f"f_scale={f_scale!r} must be positive: larger residuals count as outliers")
        is_listed = type(sigma) in (tuple, list) and is_array(sigma)
        sigma = jax.tree.map(lambda leaf: as_array("sigma", unmasked(leaf, np.inf)) * 1.0, sigma, is_leaf=is_array)
        whitening = _whitening(sigma)
        for leaf in jax.tree.leaves(sigma) if whitening is None and not checks.is_traced(sigma) else ():
            if not (leaf > 0).all():
                raise ValueError(
                    f"sigma holds {np.asarray(leaf)[~(leaf > 0)][0]}; it must hold positive standard deviations, "
                    "with inf for a point to leave out, or be a symmetric, positive definite covariance matrix"
                )
        return cls(sigma=sigma, whitening=whitening, f_scale=f_scale, masks=masks, loss=loss, is_sigma_listed=is_listed)

    def __call__(self, returned: Any, shape: tuple[int, ...], xp: ModuleType) -> tuple[Any, PyTree]:
        with np.errstate(all="ignore"):
            r, counts = self.weighted(_as_arrays(returned, shape, xp), shape, xp)
            r = r if self.loss == "linear" else self._softened(r, xp)
            return xp.where(counts.any(axis=-1), (r * r).sum(axis=-1) / 2, np.nan), r

    def describe(self) -> str:
        return f"least_squares with the {self.loss} loss"

    def numbers(self) -> list[Any]:
        return jax.tree.leaves((self.sigma, self.whitening, self.f_scale))

    def _softened(self, r: Any, xp: ModuleType) -> Any:
        z = (r / self.f_scale) ** 2
        is_small = z < xp.finfo(r.dtype).eps
        z = xp.where(is_small, 1, z)
        return xp.where(is_small, r, xp.sign(r) * self.f_scale * xp.sqrt(LOSSES[self.loss].rho(z, xp)))

    def weighted(self, residuals: PyTree, shape: tuple[int, ...], xp: ModuleType) -> tuple[Any, Any]:
        """Return the residuals over their sigma as real vectors with 0 where masked, and which entries count."""
        parts = []
        counts = []
        for r, sigma in zip(jax.tree.leaves(residuals), self._sigmas(residuals), strict=True):
            own_shape = r.shape[len(shape) :]
            if len(own_shape) == 1 and sigma is self.sigma and np.shape(sigma) == own_shape * 2:
                r, sigma = self._whitened(r, xp), 1.0
            sigma = _spread(sigma, own_shape, xp).reshape((1,) * len(shape) + (-1,))
            sigma = xp.where(sigma > 0, sigma, np.nan)  # a traced one could not be checked
            is_masked = (sigma == np.inf) | self._is_missing(r, shape, xp)
            for part in (r.real, r.imag) if r.dtype.kind == "c" else (r,):
                parts.append(xp.where(is_masked, 0, part.reshape(*shape, -1)) / xp.where(is_masked, 1, sigma))
                counts.append(~is_masked)
        return xp.concatenate(parts, axis=-1), xp.concatenate(counts, axis=-1)

    def _is_missing(self, r: Any, shape: tuple[int, ...], xp: ModuleType) -> Any:
        """Say which residuals come from masked data.

        NumPy also masks the result of a division by zero and the like. Leaving those out would reward a search for
        breaking the model, so only an entry that is masked in the data may be missing.
        """
        own_shape = r.shape[len(shape) :]
        may_be_missing = xp.zeros(own_shape, bool)
        for mask in self.masks:
            with contextlib.suppress(ValueError):  # it is the mask of another data set
                may_be_missing = may_be_missing | xp.broadcast_to(mask, own_shape)
        if not self.masks:
            return xp.zeros((*shape, may_be_missing.size), bool)
        return xp.isnan(r).reshape(*shape, -1) & may_be_missing.reshape((1,) * len(shape) + (-1,))

    def _sigmas(self, residuals: PyTree) -> list[Any]:
        structure: Any = jax.tree.structure(residuals)
        if type(residuals) in (tuple, list) and structure.num_leaves == len(residuals) > 1:
            is_listed = self.is_sigma_listed or type(self.sigma) in (tuple, list)
            if is_listed and len(self.sigma) == len(residuals) and all(map(is_array, self.sigma)):
                return list(self.sigma)
        if self.sigma is None or is_array(self.sigma):
            return [1.0 if self.sigma is None else self.sigma] * structure.num_leaves
        if jax.tree.structure(self.sigma) != structure:
            raise ValueError(f"sigma is a {jax.tree.structure(self.sigma)}; it must be an array, or else a {structure}")
        return jax.tree.leaves(self.sigma)

    def _whitened(self, r: Any, xp: ModuleType) -> Any:
        if self.whitening is None:
            raise ValueError("sigma is a matrix, so it must be a covariance: finite, symmetric and positive definite")
        return (np.matmul if xp is np else matmul)(r, self.whitening.T)


def _spread(sigma: Any, shape: tuple[int, ...], xp: ModuleType) -> Any:
    try:
        return xp.broadcast_to(sigma, shape)
    except ValueError:
        raise ValueError(f"sigma has shape {np.shape(sigma)}; it must broadcast to the residuals' {shape}") from None


def _whitening(sigma: PyTree) -> AnyArray | None:
    """A traced matrix that is no covariance gives NaN, and so a fit that is no success."""
    if not (is_array(sigma) and sigma.ndim == 2 and sigma.shape[0] == sigma.shape[1]):
        return None
    xp = namespace(sigma)
    with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        deviations = xp.sqrt(xp.diag(sigma))
        is_symmetric = (xp.abs(sigma - sigma.T) <= 1e-5 * xp.outer(deviations, deviations)).all()
        if xp is jnp or is_symmetric:
            return xp.where(is_symmetric, xp.linalg.inv(xp.linalg.cholesky(sigma)), np.nan)
    return None


def _as_arrays(returned: Any, shape: tuple[int, ...], xp: ModuleType) -> PyTree:
    def as_numbers(leaf: Any) -> Any:
        leaf = unmasked(leaf)
        array = (xp if isinstance(leaf, jax.Array | list | tuple) else np).asarray(leaf)
        if array.dtype.kind in "bOSUmM":
            raise TypeError(f"residuals gave values of type {array.dtype}; they must be real or complex numbers")
        if array.shape[: len(shape)] != shape:
            raise ValueError(f"residuals gave shape {array.shape}; with batched=True it must have a row per point")
        return xp.asarray(array) * 1.0  # a copy too, since a simulator may fill the same array at every call

    arrays = jax.tree.map(as_numbers, returned, is_leaf=is_array)
    if not sum(leaf.size for leaf in jax.tree.leaves(arrays)):
        raise ValueError(f"residuals gave {returned!r}; it must return at least one number")
    return arrays
