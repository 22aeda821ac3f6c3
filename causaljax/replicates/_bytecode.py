"""What a Python function does and which outside names it reads, whatever its comments and layout.

The bytecode is read, and not the source, since a file may have been edited after it was imported.
"""

import bisect
import dis
import functools
import hashlib
import re
import sys
from collections.abc import Iterator
from types import CodeType
from typing import Any, NamedTuple

PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"  # each has a bytecode of its own

# These come and go with the layout of the lines, or with where a module was imported.
_IDLE = ("NOP", "EXTENDED_ARG", "PUSH_NULL", "NOT_TAKEN")
_ATTRIBUTE = ("LOAD_ATTR", "LOAD_METHOD")
_BY_NAME = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF")


class Step(NamedTuple):
    """An attribute, or an item with a constant key or position."""

    key: Any
    is_item: bool

    def __str__(self) -> str:
        return f"[{self.key!r}]" if self.is_item else f".{self.key}"


class Reading(NamedTuple):
    """Each of `uses` is an outside name with the steps that are taken from it, as in `a.b["c"]`."""

    digest: str
    uses: tuple[tuple[str, tuple[Step, ...]], ...]
    imports: tuple[tuple[str, int], ...]  # each module's name and its number of leading dots
    names: frozenset[str]
    texts: tuple[str, ...]


def read_code(code: CodeType) -> Reading:
    """Read a function's code, with that of the functions that are defined within it."""
    uses: list[tuple[str, tuple[Step, ...]]] = []
    imports, names, texts = list[tuple[str, int]](), set[str](), list[str]()
    for each in _nested(code):
        steps = _instructions(each)
        for k, step in enumerate(steps):
            is_local = step.opname == "LOAD_DEREF" and step.argval not in code.co_freevars
            if step.opname in _BY_NAME and not is_local:
                uses.append((step.argval, tuple(_steps_after(steps, k + 1))))
            elif step.opname == "IMPORT_NAME":
                imports.append((step.argval, steps[k - 2].argval))
            elif step.opname == "LOAD_CONST" and isinstance(step.argval, str):
                texts.append(step.argval)
        names.update(each.co_names)
    return Reading(
        _digest(code), tuple(dict.fromkeys(uses)), tuple(imports), frozenset(names), tuple(texts)
    )


def names_in_formula(text: str) -> Iterator[str]:
    """Yield the names that a formula calls or has within brackets, which may be globals."""
    depth = 0
    for name, bracket in re.findall(r"([^\W\d]\w*)?\s*([(){}]?)", text):
        opens = bracket in ("(", "{")
        if name and (depth > 0 or opens):
            yield name
        if bracket:
            depth = depth + 1 if opens else max(depth - 1, 0)


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


@functools.lru_cache(maxsize=1024)
def _instructions(code: CodeType) -> list[dis.Instruction]:
    instructions = []
    for each in dis.get_instructions(code):
        if each.opcode in dis.haslocal and isinstance(each.argval, tuple):
            # From Python 3.13, two instructions on local variables are joined if they share a line.
            names = re.findall("LOAD_FAST|STORE_FAST", each.opname)
            pairs = zip(names, each.argval, strict=True)
            instructions += [each._replace(opname=name, argval=local) for name, local in pairs]
        elif each.opname not in _IDLE:
            instructions.append(each)
    return instructions


def _steps_after(instructions: list[dis.Instruction], k: int) -> Iterator[Step]:
    while k + 1 < len(instructions):
        first, second = instructions[k : k + 2]
        is_subscript = second.opname == "BINARY_SUBSCR" or second.argrepr == "[]"
        if first.opname in _ATTRIBUTE:
            yield Step(first.argval, is_item=False)
            k += 1
        elif first.opname == "LOAD_CONST" and isinstance(first.argval, str) and is_subscript:
            yield Step(first.argval, is_item=True)
            k += 2
        else:
            return


def _digest(code: CodeType) -> str:
    """Local variables, unlike arguments, are numbered, so that renaming one is no change."""
    instructions = _instructions(code)
    place = functools.partial(bisect.bisect_left, [each.offset for each in instructions])
    arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    numbers = {name: k for k, name in enumerate(arguments)}
    lines: list[Any] = [arguments, code.co_argcount]
    for each, following in zip(instructions, [*instructions[1:], None], strict=True):
        if following is not None and following.argval in ("__firstlineno__", "__doc__"):
            continue
        if each.opcode in dis.haslocal:
            verb = each.opname.partition("_")[0]
            lines.append((verb, numbers.setdefault(each.argval, len(numbers))))
        elif each.opcode in dis.hasjrel:
            lines.append((each.opname, place(each.argval)))
        elif each.opname in _ATTRIBUTE:
            lines.append(("LOAD_ATTR", each.argval))
        else:
            lines.append((each.opname, _constant(each.argval)))
    handlers = getattr(dis.Bytecode(code), "exception_entries", ())
    lines += [(place(each.start), place(each.end), place(each.target)) for each in handlers]
    return hashlib.blake2b(repr(lines).encode(), digest_size=8).hexdigest()


def _constant(value: Any) -> Any:
    if isinstance(value, CodeType):
        return _digest(value)
    if isinstance(value, frozenset):  # whose order differs between processes
        return sorted(map(repr, value))
    return value
