"""The habits that keep the package readable, where a program can check them."""

import ast
import collections
import re
from pathlib import Path

import hbjax

ROOT = Path(hbjax.__file__).parent
TREES = {p.relative_to(ROOT): ast.parse(p.read_text("utf-8")) for p in sorted(ROOT.rglob("*.py"))}
# Named tuples and `Node` offer these to any caller. A subclass extends its parent's other two.
FOR_ALL = {"_make", "_replace", "_asdict", "_fields", "_leaves", "_static"}


def nodes(kind):
    for path, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, kind):
                yield path, node


def names_in(node):
    return {x.id for x in ast.walk(node) if isinstance(x, ast.Name)}


def members_of(definition):
    for node in definition.body:
        if isinstance(node, ast.FunctionDef):
            yield node.name
        elif isinstance(node, ast.AnnAssign):
            yield node.target.id
        elif isinstance(node, ast.Assign):
            yield from set().union(*map(names_in, node.targets))


def test_no_layer_uses_a_private_member_of_another():
    defined = collections.defaultdict(set)
    for path, definition in nodes(ast.ClassDef):
        defined[path.parts[0]].update(members_of(definition))
    trespasses = [
        f"{path}:{node.lineno} {ast.unparse(node)}"
        for path, node in nodes(ast.Attribute)
        if re.match("_[a-zA-Z]", node.attr)
        and node.attr not in FOR_ALL | defined[path.parts[0]]
        and ast.unparse(node.value) not in ("self", "cls", "super()")
    ]
    assert trespasses == []


def test_no_class_is_made_at_run_time():
    by_type = [
        f"{path}:{call.lineno}"
        for path, call in nodes(ast.Call)
        if ast.unparse(call.func) in ("type", "types.new_class") and len(call.args) > 1
    ]
    in_functions = [
        f"{path}:{node.lineno}"
        for path, function in nodes(ast.FunctionDef)
        for node in ast.walk(function)
        if isinstance(node, ast.ClassDef)
    ]
    assert by_type + in_functions == []


def test_a_class_name_stands_for_one_thing():
    homes = collections.defaultdict(list)
    for path, definition in nodes(ast.ClassDef):
        homes[definition.name.lstrip("_")].append(str(path))
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}


def test_values_are_assigned_one_a_line():
    """`a, b = x, y` is for when a later value needs an earlier name as it was, as in a swap."""

    def is_needed(targets, values):
        assigned = set()
        for target, value in zip(targets, values, strict=False):
            if assigned & names_in(value):
                return True
            assigned |= names_in(target)
        return False

    packed = [
        f"{path}:{node.lineno}"
        for path, node in nodes(ast.Assign)
        if isinstance(node.targets[0], ast.Tuple)
        and isinstance(node.value, ast.Tuple)
        and not is_needed(node.targets[0].elts, node.value.elts)
    ]
    assert packed == []


def test_docstrings_stand_alone():
    leaning = [
        f"{path}:{node.lineno}"
        for path, node in nodes(ast.FunctionDef | ast.ClassDef)
        if re.match(r"(That|Those|Likewise|As `)", ast.get_docstring(node) or "")
    ]
    assert leaning == []
