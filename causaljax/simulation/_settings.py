"""The settings of a study: its sample sizes, crossed with a grid of the scenario's parameters."""

import inspect
import itertools
import math
import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from causaljax._errors import DataError, check_choice, check_count, check_keywords, listing
from causaljax.frames._limits import check_design
from causaljax.replicates._scenario import Scenario
from causaljax.simulation._arguments import MOST_SETTINGS, as_list
from causaljax.simulation._layout import RESERVED

Grid = Mapping[str, Sequence[Any]] | Sequence[Mapping[str, Any]]
USUAL_SIZES = (800, 1600)


class Setting(NamedTuple):
    n: int
    parameters: dict[str, Any]


def unused_by_draw(scenario: Scenario, of_methods: Collection[str]) -> frozenset[str]:
    """Pick out those of the methods' parameters that `draw` cannot take."""
    own = inspect.signature(scenario.draw).parameters
    if any(each.kind is each.VAR_KEYWORD for each in own.values()):
        return frozenset()
    return frozenset(of_methods) - set(own)


def expand_grid(scenario: Scenario, grid: Grid, n: Any) -> tuple[list[Setting], list[str]]:
    """Return the settings, and the names of the parameters that the grid varies."""
    points = _points(grid)
    names = list(dict.fromkeys(name for point in points for name in point if name != "n"))
    if clashing := sorted(RESERVED & set(names)):
        raise DataError(
            f"Rename the parameter {listing(clashing)}: the study's tables use that name."
        )
    known = list(dict.fromkeys([*scenario.parameters, *names]))
    try:
        check_keywords(scenario.draw, "draw", set(known) - set(scenario._unused))
    except TypeError as error:
        raise DataError(f"{error} No method has a parameter of that name either.") from None
    for name in scenario.static:
        check_choice(
            "A name in static", name, [*known, *inspect.signature(scenario.draw).parameters]
        )
    if not any("n" in point for point in points):
        sizes = as_list(n, "n")
        _check_count(len(sizes) * len(points))
        points = [{**point, "n": size} for size in sizes for point in points]
    elif n is not USUAL_SIZES or not all("n" in point for point in points):
        raise DataError("Give the sample sizes either as n=, or as 'n' in every setting of grid.")
    for point in points:
        check_count("n", point["n"], least=2)
        check_design(point["n"], 2)
    own = inspect.signature(scenario.draw).parameters.values()
    defaults = {each.name: each.default for each in own if each.default is not each.empty}
    settings = [
        Setting(int(point["n"]), {name: _value(scenario, defaults, point, name) for name in known})
        for point in points
    ]
    as_list([(each.n, *each.parameters.values()) for each in settings], "The list of settings")
    return settings, names


def _check_count(settings: int) -> None:
    if settings > MOST_SETTINGS:
        raise DataError(
            f"The study would have {settings:,} settings, and the limit is {MOST_SETTINGS:,}. A "
            "dict as grid crosses all its values. To run only some combinations, list them."
        )


def _points(grid: Grid) -> list[Mapping[str, Any]]:
    if isinstance(grid, Mapping):
        axes = [as_list(values, f"grid[{name!r}]") for name, values in grid.items()]
        _check_count(math.prod(map(len, axes)))
        return [dict(zip(grid, point, strict=True)) for point in itertools.product(*axes)]
    if not (isinstance(grid, list | tuple) and grid and all(isinstance(p, Mapping) for p in grid)):
        raise DataError(
            "grid must be a dict from parameters to their values, such as {'effect': [0, 1]}, or "
            "a list of settings, such as [{'effect': 0, 'p': 2}, {'effect': 1, 'p': 5}]."
        )
    return list(grid)


def _value(
    scenario: Scenario, defaults: Mapping[str, Any], point: Mapping[str, Any], name: str
) -> Any:
    """Return a parameter's value in one setting, in a plain type that a folder can store."""
    if name not in (given := {**defaults, **scenario.parameters, **point}):
        raise DataError(f"The setting {dict(point)} lacks {name!r}, which has no default.")
    value = given[name].item() if isinstance(given[name], np.generic) else given[name]
    if isinstance(value, str):
        return str(value)
    if not (isinstance(value, numbers.Real) and math.isfinite(value)):
        raise DataError(
            f"The parameter {name!r} must hold finite numbers or text, not {value!r:.60}. Give "
            "such a value a label, and look it up in draw."
        )
    is_as_given = scenario._is_static(name, value) or name in scenario._unused
    return value if isinstance(value, int) and is_as_given else float(value)
