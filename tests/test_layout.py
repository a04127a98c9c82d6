"""What import-linter cannot see of the layout."""

import ast
from pathlib import Path

import pypsa_chp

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
