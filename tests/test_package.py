"""The package's shape: its layers, its public names, and what importing it does."""

import ast
import enum
import graphlib
import inspect
import pkgutil
import subprocess
import sys
from functools import cached_property
from types import FunctionType

import pytest

import causaljax as cj
from causaljax import analysis
from causaljax.pipeline._analysis import DEFAULTS
from tests.helpers import ROOT, reference

PACKAGE = ROOT / "causaljax"
LAYERS = [
    *("_source", "_collector", "_errors", "core", "solvers", "learners", "equations"),
    *("propensity", "inference", "effects"),
    *("_runtime", "_files", "_store", "_shapes", "devices", "formulas"),
    *("_data", "explanations", "plots", "models", "pipeline", "frames"),
    *("diagnostics", "engine", "results", "analysis", "replicates", "simulation"),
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
            if library == "causaljax":
                assert LAYERS.index(inside[0]) <= LAYERS.index(layer), path
                assert layer != "plots" or inside[0] == "plots", path
                assert {layer, inside[0]} != {"analysis", "simulation"}, path
            assert library not in ("jaxopt", "optax") or layer == "solvers", path
            if LAYERS.index(layer) <= LAYERS.index("effects"):
                assert library not in ("pandas", "formulaic", "matplotlib", "tqdm", "filelock"), (
                    path
                )


def module_of(parts):
    """The file of a dotted name within the package, or None if it names no module."""
    stem = PACKAGE.joinpath(*parts)
    return next((p for p in (stem / "__init__.py", stem.with_suffix(".py")) if p.is_file()), None)


def defined_in(path):
    body = ast.parse(path.read_text(encoding="utf-8")).body
    names = {node.name for node in body if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    assigned = (node for node in body if isinstance(node, ast.Assign | ast.AnnAssign))
    return names | {n.id for node in assigned for n in ast.walk(node) if isinstance(n, ast.Name)}


def test_a_name_is_imported_from_the_module_that_defines_it():
    for path in MODULES:
        for library, *inside in imports(path):
            if library == "causaljax" and module_of(inside) is None:
                *module, name = inside
                assert module[-1] == "_jaxopt" or name in defined_in(module_of(module)), (
                    path,
                    name,
                )
                is_own = module[0] == path.relative_to(PACKAGE).parts[0]
                assert is_own or not name.startswith("_"), (path, name)


def test_no_modules_import_each_other():
    needs = {path: set() for path in MODULES}
    for path in MODULES:
        for library, *inside in imports(path):
            if library == "causaljax":
                needs[path].add(module_of(inside) or module_of(inside[:-1]))
    assert PACKAGE / "__init__.py" not in graphlib.TopologicalSorter(needs).static_order()


def test_no_two_classes_share_a_name():
    nodes = (node for path in MODULES for node in ast.parse(path.read_text(encoding="utf-8")).body)
    names = [node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef)]
    assert [name for name in set(names) if names.count(name) > 1] == []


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


def test_each_keyword_is_passed_on_as_the_option_of_its_name():
    for name in set(analysis.__all__) - {"pool", "collect", "by_group", "person_periods"}:
        (function,) = ast.parse(inspect.getsource(getattr(cj, name))).body
        calls = (node for node in ast.walk(function) if isinstance(node, ast.Call))
        (options,) = (call for call in calls if ast.unparse(call.func) == "Options")
        passed = {keyword.arg: ast.unparse(keyword.value) for keyword in options.keywords}
        own = inspect.signature(getattr(cj, name)).parameters
        assert passed == {option: option for option in own if option in DEFAULTS}, name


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
