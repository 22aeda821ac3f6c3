"""The command's store of compiled programs, which is JAX's own persistent cache."""

import os
import re
from pathlib import Path

CACHE_FAULT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(\w+)'")


def open_cache() -> Path | None:
    """Keep compiled programs between runs, unless JAX's own settings say where or whether."""
    import jax

    from causaljax._files import locks_work

    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    if (chosen := jax.config.jax_compilation_cache_dir) is not None:  # type: ignore[attr-defined]
        return Path(chosen)
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "causaljax"
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        if not locks_work(folder):
            return None
        # A full disk can leave an entry without its time of use, which would stop every eviction.
        for entry in folder.glob("*-cache"):
            if not entry.with_name(entry.name.removesuffix("cache") + "atime").exists():
                entry.unlink(missing_ok=True)
    except (OSError, RuntimeError):
        return None
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", 2**30)
    return folder


def mend_cache(folder: Path | None, warning: str) -> bool:
    """Whether JAX warned of an entry that it cannot read, and that is now gone.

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
