"""The package's shape: its layers, its public names, and what importing it does."""

import ast
import importlib
import inspect
import pkgutil
import subprocess
import sys
from functools import cached_property
from types import FunctionType

import pytest

import causaljax as cj
from causaljax import analysis
from causaljax.pipeline import DEFAULTS
from tests.helpers import ROOT, reference

PACKAGE = ROOT / "causaljax"
LAYERS = [
    *("_source", "_errors", "core", "solvers", "learners", "equations", "propensity", "effects"),
    *("inference", "_runtime", "_files", "_extras", "_store", "_shapes", "devices", "formulas"),
    *("_data", "explanations", "plots", "models", "pipeline", "frames", "uncertainty"),
    *("diagnostics", "engine", "sensitivity", "results", "analysis", "replicates", "simulation"),
    *("scenarios", "datasets", "readers", "cli", "__main__"),
]
MODULES = [path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_follow_the_layers():
    for path in MODULES:
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for library, *inside in imports(path):
            if library == "causaljax" and inside[0] != "__version__":
                assert LAYERS.index(inside[0]) <= LAYERS.index(layer), path
                assert layer != "plots" or inside[0] == "plots", path
                assert {layer, inside[0]} != {"analysis", "simulation"}, path
            assert library not in ("jaxopt", "optax") or layer == "solvers", path
            if LAYERS.index(layer) <= LAYERS.index("inference"):
                assert library not in ("pandas", "formulaic", "matplotlib", "tqdm", "filelock"), (
                    path
                )


def test_a_package_gets_from_another_only_what_its_init_names():
    for path in PACKAGE.rglob("*.py"):
        for library, *inside in imports(path):
            if library != "causaljax" or len(inside) < 2:
                continue
            source = PACKAGE.joinpath(*inside[:-1])
            if source.is_dir():
                offered = vars(importlib.import_module(".".join([library, *inside[:-1]])))
                is_offered = inside[-1] in offered and not inspect.ismodule(offered[inside[-1]])
                assert source == path.parent or is_offered, (path, inside)
            else:  # a module, which is its own package's business, or at the top, everyone's
                assert source.parent in (path.parent, PACKAGE), (path, inside)


def test_a_public_module_shows_only_its_public_names():
    for name in cj.__all__:
        if inspect.ismodule(module := getattr(cj, name)):
            assert {n for n in vars(module) if not n.startswith("_")} == set(module.__all__)


# Other libraries' members, which are theirs to keep.
INHERITED = {*dir(int), *dir(tuple), *dir(Exception), "log_info", "l2_optimality_error"}
INHERITED |= {"attribute_names", "attribute_values"}


def public_surface():
    """Every public name, with its parameters if it is a function and its members if a class."""
    modules = [cj, *(value for name in cj.__all__ if inspect.ismodule(value := getattr(cj, name)))]
    surface = {}
    for module in modules:
        for name in module.__all__:
            value, full = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(value):
                members = {*dir(value), *getattr(value, "__dataclass_fields__", ())}
                surface[full] = sorted(m for m in members - INHERITED if not m.startswith("_"))
            elif callable(value):
                surface[full] = list(inspect.signature(value).parameters)
    return surface


def test_no_released_name_or_argument_is_lost():
    surface = public_surface()
    for name, parts in reference("public_surface.json").items():
        assert set(parts) <= set(surface[name]), name


def test_every_public_function_documents_its_arguments_and_its_result():
    modules = [cj, *(value for name in cj.__all__ if inspect.ismodule(value := getattr(cj, name)))]
    for value in (getattr(module, name) for module in modules for name in module.__all__):
        if callable(value) and not inspect.isclass(value):
            assert "Returns:" in value.__doc__, value
            for name in inspect.signature(value).parameters:
                assert f"    {name}: " in value.__doc__, (value, name)


def test_signatures_show_the_defaults_of_the_options():
    for name in set(cj.__all__) & set(analysis.__all__):
        for parameter in inspect.signature(getattr(cj, name)).parameters.values():
            if parameter.kind is parameter.KEYWORD_ONLY and parameter.name in DEFAULTS:
                assert parameter.default == DEFAULTS[parameter.name], (name, parameter)
    assert set(DEFAULTS) <= set(inspect.signature(cj.estimate).parameters)


def test_every_public_class_and_method_has_a_docstring_for_the_reference():
    for name, members in public_surface().items():
        if inspect.isclass(value := pkgutil.resolve_name(name)):
            each = (getattr(value, member, None) for member in members)
            kinds = FunctionType | property | cached_property
            assert inspect.getdoc(value), name
            assert all(inspect.getdoc(m) for m in each if isinstance(m, kinds)), name


@pytest.mark.parametrize(
    "script",
    [
        "import jax; before = dict(jax.config.values); from causaljax import *; "
        "assert before.items() <= jax.config.values.items()",
        "import sys; from causaljax.cli import main\ntry: main(['estimate', '--help'])\n"
        "except SystemExit: assert not {'jax', 'pandas'} & set(sys.modules)",
    ],
    ids=["importing changes no setting", "help imports no jax"],
)
def test_start_up_is_quiet(script):
    run = subprocess.run(
        [sys.executable, "-W", "error", "-c", script], capture_output=True, text=True
    )
    assert (run.returncode, run.stderr) == (0, "")
