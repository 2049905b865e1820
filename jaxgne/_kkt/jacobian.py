"""What every form of the Jacobian offers to a Newton system."""

import functools
from typing import ClassVar

import jax

from .._base.arrays import FALSE, Array, namespace
from .._base.pytree import Pytree, static
from .._jax.backend import Host
from .._jax.closure import Closure
from .._linalg.dense import Operator, as_matrix


class Jacobian(Pytree):
    """K, the Jacobian of the operator B at one point. Each form is a subclass."""

    # The regularisation that a factorisation needs, as a power of the rounding unit.
    stability: ClassVar[float] = 0.7

    def __matmul__(self, vector: Array) -> Array:
        raise NotImplementedError

    def magnitude(self, vector: Array) -> Array:
        """|K|·vector, or a bound on it."""
        raise NotImplementedError

    def diagonal(self) -> Array:
        raise NotImplementedError

    def dense(self, like: Array) -> Array:
        """The matrix itself, for a small game."""
        return as_matrix(self.__matmul__, like)

    def factorise(self, scale: Array, diagonal: Array) -> Operator:
        """The map T(TKT + diag(diagonal))⁻¹T, for T = diag(scale)."""
        raise NotImplementedError

    def factorise_transposed(self, scale: Array, diagonal: Array) -> Operator:
        return transpose(self.factorise(scale, diagonal), scale)

    def is_convex(self, owners: Array, margin: Array) -> Array:
        """Whether it is cheap to prove each player's own block semidefinite, within a margin."""
        return FALSE

    def for_host(self, host: Host) -> "Jacobian":
        """The same matrix, for NumPy's vectors."""
        return Compiled(self, host)

    @property
    def form(self) -> type["Jacobian"]:
        """The form that does the work, if this one only wraps it."""
        return type(self)


class Compiled(Jacobian):
    """A structured form as the host uses it: each of its operations is compiled on its own."""

    inner: Jacobian
    host: Host = static()

    def __matmul__(self, vector: Array) -> Array:
        return self.host.call(self.form.__matmul__, self.inner, vector)

    def magnitude(self, vector: Array) -> Array:
        return self.host.call(self.form.magnitude, self.inner, vector)

    def diagonal(self) -> Array:
        return self._diagonal

    @functools.cached_property
    def _diagonal(self) -> Array:
        return self.host.call(self.form.diagonal, self.inner)

    def dense(self, like: Array) -> Array:
        return self.host.call(self.form.dense, self.inner, like)

    def factorise(self, scale: Array, diagonal: Array) -> Operator:
        solve = self.host.run(_factorised, self.inner, scale, diagonal)
        return lambda target: self.host.call(Closure.__call__, solve, target)

    def is_convex(self, owners: Array, margin: Array) -> Array:
        return self.host.call(self.form.is_convex, self.inner, owners, margin)

    @property
    def form(self) -> type[Jacobian]:
        return type(self.inner)


class Shifted(Jacobian):
    """K + diag(shift), for a shift of at least 0."""

    inner: Jacobian
    shift: Array

    def __matmul__(self, vector: Array) -> Array:
        return self.inner @ vector + self.shift * vector

    def magnitude(self, vector: Array) -> Array:
        return self.inner.magnitude(vector) + self.shift * vector

    def diagonal(self) -> Array:
        return self.inner.diagonal() + self.shift

    def dense(self, like: Array) -> Array:
        return self.inner.dense(like) + namespace(self.shift).diag(self.shift)

    def factorise(self, scale: Array, diagonal: Array) -> Operator:
        return self.inner.factorise(scale, diagonal + self.shift * scale**2)

    def is_convex(self, owners: Array, margin: Array) -> Array:
        return self.inner.is_convex(owners, margin)

    @property
    def form(self) -> type[Jacobian]:
        return self.inner.form


def _factorised(jacobian: Jacobian, scale: Array, diagonal: Array) -> Closure:
    """The solve, with the factors as its constants."""
    return Closure(jacobian.factorise(scale, diagonal), scale)


def transpose(linear: Operator, like: Array) -> Operator:
    return lambda vector: jax.linear_transpose(linear, like)(vector)[0]
