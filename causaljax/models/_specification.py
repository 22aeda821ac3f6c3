"""What every specification shares: it is frozen, and shows itself as the call that made it."""

import dataclasses
from typing import Any, Self

from causaljax._errors import check_keywords


class Specification:
    """A frozen dataclass whose text is the call that would make it."""

    def __new__(cls, *args: Any, **options: Any) -> Self:
        check_keywords(cls.__init__, cls.__name__, options)
        return super().__new__(cls)

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _options(self) -> dict[str, Any]:
        """Return every argument that differs from its default."""
        fields = [field for field in dataclasses.fields(self) if field.repr]  # type: ignore[arg-type]
        return {f.name: getattr(self, f.name) for f in fields if getattr(self, f.name) != f.default}

    def __repr__(self) -> str:
        first = dataclasses.fields(self)[0]  # type: ignore[arg-type]
        bare = first.name if first.default is dataclasses.MISSING else None
        shown = (
            ("" if name == bare else f"{name}=") + show(v) for name, v in self._options().items()
        )
        return f"{type(self).__name__}({', '.join(shown)})"


def show(value: Any) -> str:
    """Describe a value by text that is the same in every process, as study folders need."""
    if isinstance(value, tuple):
        return f"[{', '.join(map(show, value))}]"
    return str(getattr(value, "__name__", type(value).__name__)) if callable(value) else repr(value)
