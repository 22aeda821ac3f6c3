"""Run a subcommand, turning errors and warnings into plain lines on standard error."""

import contextlib
import importlib
import io
import os
import re
import shlex
import sys
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from causaljax._errors import CausalWarning, ConvergenceError, DataError, recording
from causaljax.cli._arguments import make_parser
from causaljax.cli._cache import CACHE_FAULT, mend_cache, open_cache

_KEYWORD = re.compile(
    r"\b(treated|missing|variance|estimand|estimator|trim|scale|family|cluster|strata|frequency"
    r"|exposure|weights|cap|censoring|effect|cause|censored|entry|id)=(?:'(\w+)'|(\d(?:[\d.]*\d)?))?"
)
_RECOMPUTE = re.compile(r"\brecompute=\['(.*?)'\]")
_FUNCTION_NAME = re.compile(
    r"\bcj\.(estimate|arm_means|marginal_model|dose_response|per_protocol)\b"
)
_COMMANDS = {"arm_means": "arm-means", "per_protocol": "per-protocol"} | dict.fromkeys(
    ("marginal_model", "dose_response"), "marginal-model"
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 0, 2 for bad input, or 130 if interrupted."""
    arguments = make_parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    cache = open_cache()
    line = shlex.join(["causaljax", *(sys.argv[1:] if argv is None else argv)])
    with warnings.catch_warnings(), _drawing_to_files(), recording(line):
        warnings.simplefilter("default", CausalWarning)
        warnings.filterwarnings("always", CACHE_FAULT.pattern)
        warnings.showwarning = partial(_show_warning, cache)
        try:
            module = (
                arguments.command if arguments.command in ("simulate", "plasmode") else "analyse"
            )
            importlib.import_module(f"causaljax.cli._{module}").run(arguments)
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
    in_flags = _FUNCTION_NAME.sub(lambda m: f"causaljax {_COMMANDS.get(m[1], m[1])}", in_flags)
    in_flags = _RECOMPUTE.sub(lambda m: shlex.join(["--recompute", *m[1].split("', '")]), in_flags)
    print(f"causaljax: {kind}: {' '.join(in_flags.splitlines())}", file=sys.stderr)


def _show_warning(cache: Path | None, message: Warning | str, *_: Any, **__: Any) -> None:
    if not mend_cache(cache, str(message)):
        _say("warning", message)


@contextlib.contextmanager
def _drawing_to_files() -> Iterator[None]:
    """Draw figures to files, even if a notebook has passed on a backend that needs its kernel."""
    before = os.environ.get("MPLBACKEND")
    os.environ["MPLBACKEND"] = "Agg"
    try:
        yield
    finally:
        os.environ.pop("MPLBACKEND")
        os.environ.update({} if before is None else {"MPLBACKEND": before})
