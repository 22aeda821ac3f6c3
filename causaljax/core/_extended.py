"""A named tuple that has gained attributes, and must still unpack as its first fields."""

from typing import Any, Self


class Extended(tuple[Any, ...]):
    """Put this before the named tuple among the bases, and register the class as a pytree node."""

    def _having(self, **attributes: Any) -> Self:
        vars(self).update(attributes)
        return self

    def _replace(self, **changes: Any) -> Self:
        attributes = {name: changes.pop(name, value) for name, value in vars(self).items()}
        replaced: Self = super()._replace(**changes)  # type: ignore[misc]
        return replaced._having(**attributes)

    def tree_flatten(self) -> tuple[Any, None]:
        """List its arrays, for JAX."""
        return (*self, vars(self)), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> Self:
        """Make one from its arrays, for JAX."""
        return cls(*leaves[:-1])._having(**leaves[-1])
