"""The package's shape: its layers, its public names, and what importing it does."""

import ast
import enum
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


def parameters_of(function):
    """Each parameter as [name, kind, default], in order. Those that are private are left out."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else shown(each.default)]
        for each in inspect.signature(function).parameters.values()
        if not each.name.startswith("_")
    ]


def shown(default):
    return getattr(default, "__name__", None) or repr(default)


def public_signatures():
    """The parameters of every public function, constructor and method."""
    signatures = {}
    for name, members in public_surface().items():
        value = pkgutil.resolve_name(name)
        if not (inspect.isclass(value) and issubclass(value, BaseException | enum.Enum)):
            signatures[name] = parameters_of(value)
        for member in members if inspect.isclass(value) else ():
            if inspect.isfunction(method := getattr(value, member, None)):
                signatures[f"{name}.{member}"] = parameters_of(method)
    return signatures


def breaks(released, now):
    """List what would change the meaning of a call that was written for the released parameters."""
    places = {name: (k, kind, default) for k, (name, kind, default) in enumerate(now)}
    faults = []
    for k, (name, kind, default) in enumerate(released):
        place, new_kind, new_default = places.pop(name, (None, None, None))
        if new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
            faults.append(f"{name} is gone, or is passed in another way")
        elif kind.startswith("POSITIONAL") and place != k:
            faults.append(f"{name} has moved")
        elif default is not None and new_default != default:
            faults.append(f"{name} has another default")
    required = (n for n, (_, kind, default) in places.items() if not (default or "VAR" in kind))
    return faults + [f"{name} is new and has no default" for name in required]


def test_released_arguments_keep_their_order_and_their_defaults():
    signatures = public_signatures()
    for name, released in reference("public_signatures.json").items():
        assert breaks(released, signatures[name]) == [], name


@pytest.mark.parametrize(
    ("changed", "fault"),
    [
        (lambda outcome, treatment, *, level=0.95: 0, "treatment has moved"),
        (lambda treatment, outcome, *, level=0.9: 0, "level has another default"),
        (lambda treatment, outcome, *, level: 0, "level has another default"),
        (
            lambda treatment, *, outcome, level=0.95: 0,
            "outcome is gone, or is passed in another way",
        ),
        (lambda treatment, outcome, model, *, level=0.95: 0, "model is new and has no default"),
        (lambda treatment, outcome, model=None, *, seed=0, level=0.95: 0, None),
    ],
)
def test_a_broken_signature_is_noticed(changed, fault):
    released = parameters_of(lambda treatment, outcome, *, level=0.95: 0)
    assert next(iter(breaks(released, parameters_of(changed))), None) == fault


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
