"""Links and site values from CSV files, graphs and pandas, as the lists that a scenario carries."""

from __future__ import annotations

import os
import sys
from pathlib import Path
from typing import Any

from abm.errors import InputError
from abm.problems import Problems, is_number, shown
from abm.scenario.tables import Table, find_table, is_gap, is_numeral, read_table
from abm.scenario.validation.links import read_links

_COLUMNS = (("from", "source"), ("to", "target"), ("weight",))


def with_space(data: dict[str, Any], problems: Problems, folder: Path) -> dict[str, Any]:
    """The tables, with all that [space] refers to written into it. Raises if that fails."""
    if not isinstance(data.get("space"), dict):
        return data
    space, path = dict(data["space"]), "space.links"
    try:
        if "links" in space:
            space |= _links(space, folder)
        if isinstance(space.get("values"), dict):
            space["values"] = dict(space["values"])
            for name, given in space["values"].items():
                path = f"space.values.{name}"
                space["values"][name] = _values(name, given, space, folder)
    except InputError as error:
        problems.add(path, str(error))
        problems.raise_any()
    return data | {"space": space}


def reads_files(space: Any) -> bool:
    given = [space.get("links"), *space.get("values", {}).values()]
    return any(_file(each) is not None for each in given)


def _file(given: Any) -> str | None:
    given = given.get("file") if isinstance(given, dict) else given
    return os.fspath(given) if isinstance(given, str | os.PathLike) else None


def _is(value: Any, module: str, kind: str) -> bool:
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], kind))


def _links(space: dict[str, Any], folder: Path) -> dict[str, Any]:
    given = space["links"]
    if _is(given, "networkx", "Graph"):
        return _from_graph(given, space)
    if _is(given, "pandas", "DataFrame"):
        return {"links": given.astype(object).to_numpy().tolist()}
    if (file := _file(given)) is None:
        return {}
    table = read_table(find_table(file, folder), [name for each in _COLUMNS for name in each])
    rows = _link_rows(table)

    def complain(row: int, message: str) -> None:
        raise table.error(row, message)

    sites = space.get("sites")
    if sites is None or type(sites) is int or _are_names(sites):
        read_links(rows, sites, space.get("directed") is True, complain)
    return {"links": rows}


def _are_names(sites: Any) -> bool:
    return isinstance(sites, list) and all(isinstance(each, str) for each in sites)


def _link_rows(table: Table) -> list[list[Any]]:
    header = [each.lower() for each in table.header]
    places = [next((header.index(e) for e in names if e in header), None) for names in _COLUMNS]
    if None in places[:2]:
        places = [0, 1, 2 if table.width == 3 else None]
        if table.width not in (2, 3):
            raise table.error(
                0, f"there are {table.width} columns. Keep from, to and weight, or name those."
            )
    ends: list[Any] = [table.texts(place or 0) for place in places[:2]]
    if all(is_numeral(each) or is_gap(each) for each in {*ends[0], *ends[1]}):
        numbers = (table.numbers(place or 0).tolist() for place in places[:2])
        ends = [[int(e) if e.is_integer() else e for e in each] for each in numbers]
    rows = [[*pair] for pair in zip(*ends, strict=True)]
    if places[2] is not None:
        for row, weight in zip(rows, table.numbers(places[2], gaps=True).tolist(), strict=True):
            row += [weight] * is_number(weight)
    return rows


def _from_graph(graph: Any, space: dict[str, Any]) -> dict[str, Any]:
    """Nodes 0 to n - 1 keep their numbers. Any others are names, in the graph's order."""
    numbered = {*graph} == {*range(len(graph))}
    label = int if numbered else str
    links = [
        [label(source), label(target), *([] if weight is None else [_number(weight)])]
        for source, target, weight in graph.edges(data="weight")
    ]
    if graph.is_directed() and space.get("directed") is False:
        raise InputError("the graph is directed. Remove directed = false, or use to_undirected().")
    if not graph.is_directed() and space.get("directed") is True:
        raise InputError("the graph is undirected. Remove directed = true, or give a DiGraph.")
    found = {"links": links, "sites": len(graph) if numbered else [*map(str, graph)]}
    return found | {"directed": graph.is_directed()} | {k: space[k] for k in {"sites"} & {*space}}


def _number(weight: Any) -> Any:
    return weight.item() if hasattr(weight, "item") else weight


def _values(name: str, given: Any, space: dict[str, Any], folder: Path) -> Any:
    if _is(given, "pandas", "Series") and all(isinstance(each, str) for each in given.index):
        return dict(zip(given.index, given.tolist(), strict=True))
    if _is(given, "pandas", "Series") or _is(given, "pandas", "DataFrame"):
        return given.to_numpy().tolist()
    if (file := _file(given)) is None:
        return given
    if isinstance(given, dict):
        if stray := [key for key in given if key not in ("file", "value")]:
            raise InputError(f'unknown key {shown(stray[0])}. Write "file", and perhaps "value".')
        name = str(given.get("value", name))
    path = find_table(file, folder)
    try:
        table = read_table(path, [name, "site"])
    except InputError:  # as when decimal commas make rows wider than the header
        if (table := read_table(path, [name], one_column=True)).width > 1:
            raise
    if _has_decimal_commas(table, space):
        table = read_table(path, [name], one_column=True)
    header = [each.lower() for each in table.header]
    if name.lower() in header or (isinstance(given, dict) and "value" in given):
        column = table.column(name)
    elif table.width == 1 or (table.width == 2 and not is_numeral(table.texts(0)[0])):
        column = table.width - 1
    elif table.width == 2 and header[:1] == ["site"]:
        column = 1
    else:
        grid = table.grid()
        return grid[0].tolist() if len(grid) == 1 else grid.tolist()
    return _in_order(table, column, header, space)


def _has_decimal_commas(table: Table, space: dict[str, Any]) -> bool:
    """Whether what looks like two columns is one."""
    if table.separator != "," or table.width != 2 or len(table.header) > 1:
        return False
    if len(table.rows) == 1 or space.get("lattice") == [2, len(table.rows)]:
        return False
    whole, decimals = table.texts(0), table.texts(1)
    counted = whole == [*map(str, range(len(whole)))]
    return (
        not counted and all(map(is_numeral, whole)) and all(not e or e.isdigit() for e in decimals)
    )


def _in_order(table: Table, column: int, header: list[str], space: dict[str, Any]) -> Any:
    """By the sites' names or numbers where the table has those, and otherwise as it lists them."""
    values = table.numbers(column).tolist()
    place = header.index("site") if "site" in header else 0
    if place == column:
        return values
    labels, links = table.texts(place), space.get("links")
    if len({*labels}) == len(labels) and not any(map(is_numeral, labels)):
        first = links[0] if isinstance(links, list) and links else None
        named = _are_names(space.get("sites")) or (first and _are_names(first[:2]))
        return dict(zip(labels, values, strict=True)) if named else values
    lattice = space.get("lattice")
    if "site" in header:
        sites = table.numbers(place)
    elif {"x", "y"} <= {*header} and isinstance(lattice, list) and is_number(lattice[0]):
        sites = table.numbers(header.index("x")) + lattice[0] * table.numbers(header.index("y"))
    else:
        return values
    if sorted(sites.tolist()) != [*range(len(sites))]:
        raise table.error(0, f"list each site once, counting from 0 to {len(sites) - 1:,}.")
    return [values[row] for row in sites.argsort()]
