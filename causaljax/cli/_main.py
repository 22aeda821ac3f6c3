"""Run a subcommand, turning errors and warnings into plain lines on standard error."""

import importlib
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from causaljax._errors import CausalWarning, ConvergenceError, DataError
from causaljax.cli._arguments import make_parser

_KEYWORD = re.compile(
    r"\b(treated|missing|variance|estimand|estimator|trim|scale|family|cluster)=(?:'(\w+)'|(\d[\d.]*\d))?"
)


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit status: 0, 2 for bad input, or 130 after an interrupt."""
    arguments = make_parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    os.environ.setdefault("MPLBACKEND", "Agg")
    _cache_compilations()
    with warnings.catch_warnings():
        warnings.simplefilter("default", CausalWarning)
        warnings.showwarning = _show_warning
        try:
            importlib.import_module(f"causaljax.cli._{arguments.command}").run(arguments)
        except (DataError, ConvergenceError) as error:
            _say("error", error)
            return 2
        except BrokenPipeError:  # the reader, such as `head`, has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except OSError as error:
            _say("error", f"{error.filename}: {error.strerror}" if error.filename else error)
            return 2
        except KeyboardInterrupt:
            _say("interrupted", "a study with --out resumes when you run the same command again.")
            return 130
    return 0


def _say(kind: str, message: object) -> None:
    in_flags = _KEYWORD.sub(lambda m: f"--{m[1]} {m[2] or m[3] or ''}".rstrip(), str(message))
    print(f"causaljax: {kind}: {' '.join(in_flags.splitlines())}", file=sys.stderr)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _say("warning", message)


def _cache_compilations() -> None:
    """Keep compiled programs between runs, unless JAX's own settings say where or whether."""
    import jax

    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "causaljax"
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        except (OSError, RuntimeError):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", 2**30)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
