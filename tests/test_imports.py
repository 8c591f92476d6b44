"""Imports run one way, and no extra loads before it is needed."""

import ast
import functools
import graphlib
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

import filterqn

PACKAGE = Path(filterqn.__file__).parent
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if "problems" not in path.relative_to(PACKAGE).parts
}
BASICS = ["arrays", "errors"]
SETTINGS = ["options", "result"]
MAY_IMPORT = {
    "model": [],
    "evaluation": ["model", *SETTINGS],
    "derivatives": ["evaluation", "model", *SETTINGS],
    "scaling": ["derivatives"],
    "termination": [
        *("scaling", "linalg", "options"),
        *("derivatives.noise", "derivatives.parameters", "derivatives.differentiator"),
    ],
    "analysis": ["termination", "scaling", "derivatives", "linalg", "problem", *SETTINGS],
    "hessian": [],
    "linalg": [],
    "qp": ["hessian.protocol", "linalg"],
    "reporting": [
        "analysis",
        "linalg",
        "scaling",
        "termination",
        "derivatives",
        "evaluation.calls",
        "model.blocks",
        "_version",
        *SETTINGS,
    ],
    "methods": [
        *("scaling", "termination", "hessian", "linalg", "qp", "reporting.progress", "analysis"),
        *("derivatives.differentiator", *SETTINGS),
    ],
    "formats": ["problem", "model", "result"],
    "interfaces": [
        "analysis.sensitivity",
        "_version",
        "reporting.advice",
        "driver",
        "problem",
        "model",
        "formats",
        "evaluation",
        *SETTINGS,
    ],
    # The public names, and the modules behind them that also describe them.
    "cli": ["__init__", "driver", "formats", "interfaces", "options", "reporting", "starts"],
}
EXTRAS = {"casadi", "matplotlib", "pyomo", "openmdao", "distributed", "dask", "ipyopt", "unopy"}


@functools.cache
def imports(name):
    """Our modules that this one imports, also within functions. Type checking does not count."""
    found, pending = set(), [ast.parse(MODULES[name].read_text(encoding="utf-8"))]
    while pending:
        node, targets = pending.pop(), []
        if isinstance(node, ast.If) and ast.unparse(node.test).endswith("TYPE_CHECKING"):
            continue
        pending.extend(ast.iter_child_nodes(node))
        if isinstance(node, ast.Import):
            targets = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{name} has a relative import"
            targets = [f"{node.module}.{alias.name}" for alias in node.names]
        for top, _, rest in (target.partition(".") for target in targets):
            if top == "filterqn":
                found.add(rest if rest in MODULES else rest.rpartition(".")[0] or "__init__")
    return found


def within(module, parts):
    return any(f"{module}.".startswith(f"{part}.") for part in parts)


def test_every_folder_has_a_rule():
    assert {name.partition(".")[0] for name in MODULES if "." in name} == set(MAY_IMPORT)


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_a_folder_imports_only_what_lies_below_it(folder):
    edges = [(name, to) for name in MODULES if within(name, [folder]) for to in imports(name)]
    allowed = [folder, *BASICS, *MAY_IMPORT[folder]]
    assert edges and [edge for edge in edges if not within(edge[1], allowed)] == []


@pytest.mark.parametrize("method", ["methods.filter_sqp", "methods.reduced"])
def test_only_the_driver_knows_a_method(method):
    users = {name for name in MODULES if any(within(to, [method]) for to in imports(name))}
    # A fit's phase is filter SQP with other steps.
    family = [method, "methods.gauss_newton"] if method == "methods.filter_sqp" else [method]
    assert {name for name in users if not within(name, family)} == {"driver"}


def test_only_the_entry_point_imports_the_command():
    users = {name for name in MODULES if any(within(to, ["cli"]) for to in imports(name))}
    assert {name for name in users if not within(name, ["cli"])} == {"__main__"}


def test_no_part_of_the_solver_assigns_the_fields_of_another():
    foreign = [
        f"{name}: {ast.unparse(node)}"
        for name, path in MODULES.items()
        if within(name, ["methods", "termination", "scaling", "hessian", "linalg"])
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute)
        and isinstance(node.ctx, ast.Store)
        and ast.unparse(node.value) != "self"
    ]
    assert foreign == []


def test_there_is_no_cycle():
    order = list(
        graphlib.TopologicalSorter({name: imports(name) for name in MODULES}).static_order()
    )
    assert order.index("qp.solver") < order.index("methods.filter_sqp.loop") < order.index("driver")


def test_no_public_name_and_no_solve_loads_an_extra():
    code = "import sys; from filterqn import *; solve(load('HS71')); print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"qpsolvers", *EXTRAS}


def loaded_by(*words):
    code = f"import sys; from filterqn.cli import main; main({list(words)}); print(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", code], text=True).split())


def test_the_version_needs_no_numerical_library():
    assert not loaded_by("-v") & {"numpy", "scipy", "qpsolvers", *EXTRAS}


def test_a_small_solve_from_the_command_line_loads_only_what_it_needs():
    ours = ["starts", "checking", "reporting.plots", "interfaces", "evaluation.journal"]
    idle = {"tqdm", "cloudpickle", "scipy.stats", *EXTRAS, *(f"filterqn.{name}" for name in ours)}
    assert not loaded_by("solve", "HS71") & idle


def test_public_names_that_load_late_look_like_any_other():
    code = "import filterqn; print(*dir(filterqn))"
    listed = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert set(filterqn.__all__) <= set(listed) and not hasattr(filterqn, "slove")
    for name, home in filterqn._HOMES.items():  # Type checkers read the same homes.
        assert f"from filterqn.{home} import" in MODULES["__init__"].read_text()
        assert pickle.loads(pickle.dumps(getattr(filterqn, name))) is getattr(filterqn, name)


@pytest.mark.parametrize("package", ["casadi", "openmdao", "pyomo"])
def test_an_interface_without_its_framework_says_what_to_install(package):
    code = f"import sys; sys.modules['{package}'] = None; import filterqn.interfaces.{package}"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "MissingExtraError" in done.stderr and f"pip install '{package}>=" in done.stderr


def test_no_submodule_shadows_a_public_name():
    assert not set(filterqn.__all__) & set(MODULES)
