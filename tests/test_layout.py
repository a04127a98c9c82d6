"""What import-linter cannot see of the layout."""

import ast
import re
from collections import Counter
from pathlib import Path

import pypsa_chp
from pypsa_chp.schemes import RULES

PACKAGE = Path(pypsa_chp.__file__).parent


def test_only_the_network_package_reaches_through_a_window_to_its_network():
    outside = [
        path for path in PACKAGE.rglob("*.py") if path.relative_to(PACKAGE).parts[0] != "network"
    ]
    reaching = [
        f"{path.relative_to(PACKAGE)}:{node.lineno}"
        for path in outside
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Attribute) and node.attr in ("n", "users_network")
    ]
    assert outside
    assert reaching == []


def parsed(paths):
    return [(path, ast.parse(path.read_text("utf-8"))) for path in paths]


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name.lstrip("_")
        for _, tree in parsed(PACKAGE.rglob("*.py"))
        for node in ast.walk(tree)
        if isinstance(node, ast.ClassDef)
    )
    assert names
    assert [name for name, count in names.items() if count > 1] == []


def test_each_package_is_small_and_names_its_modules():
    for path, tree in parsed(PACKAGE.rglob("__init__.py")):
        modules = {p.stem for p in path.parent.glob("[!_]*.py")}
        packages = {p.parent.name for p in path.parent.glob("*/__init__.py")}
        assert len(modules) <= 16, path
        assert modules | packages <= set(re.findall(r"`(\w+)/?`", ast.get_docstring(tree))), path


def test_only_its_own_file_names_a_rule():
    """Marginal and hull prices apart, which are written to the network and certified."""
    others = set(RULES) - {"lmp", "chp"}
    naming = {
        (path.stem, node.value)
        for path, tree in parsed(PACKAGE.rglob("*.py"))
        for node in ast.walk(tree)
        if isinstance(node, ast.Constant) and node.value in others
    }
    in_signature = {("api", "european")}  # as a value of `clearing`
    assert naming == {(scheme, scheme) for scheme in others} | in_signature
