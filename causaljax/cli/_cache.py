"""JAX's own cache of programs, which takes the place of ours if the user gives it a folder."""

import re
from pathlib import Path

CACHE_FAULT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(\w+)'")


def open_cache() -> Path | None:
    import jax

    if not (chosen := jax.config.jax_compilation_cache_dir):  # type: ignore[attr-defined]
        return None
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    return Path(chosen)


def mend_cache(folder: Path | None, warning: str) -> bool:
    """Delete a cache entry that JAX warned it cannot read, and return whether there was one.

    JAX never overwrites an entry, and names only the program. It compiles and stores that next.
    """
    fault = CACHE_FAULT.match(warning)
    if folder is None or fault is None or fault[1] != "reading":
        return False
    try:
        for entry in folder.glob(f"{fault[2]}-*-cache"):
            entry.unlink(missing_ok=True)
    except OSError:
        return False
    return True
