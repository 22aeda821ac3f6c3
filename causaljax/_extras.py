"""Optional dependencies."""

import importlib
from types import ModuleType

from causaljax._errors import DataError


def require_package(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DataError(
            f"{purpose} needs the package {module}. Install it with `pip install {module}`, or as "
            f"the extra causaljax[{extra}]: `pip install '.[{extra}]'` in a clone."
        ) from None
