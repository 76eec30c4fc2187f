import ast
import graphlib
import inspect
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import jaxkde
from jaxkde._models.interface.model import Model

ROOT = Path(__file__).parents[2]
FLOORS = [
    *("_jax", "_math", "_kernels", "_engine", "_ties", "_select", "_warp", "_legacy"),
    *("_input", "_model", "_kernel_sum", "_mixture", "_transformed"),
    *("_fitting", "_answers", "_pipeline", "_streams", "_front"),
]

# These read or write files, or return NumPy arrays, and so work under no transform.
ON_THE_HOST = {"save", "load", "clear_cache", "precise_bounds", "estimated_bounds", "fitted_rows"}
ON_THE_HOST |= {"to_table", "compact"}

WITHOUT_EXTRAS = """
import sys
import jaxkde

assert jaxkde.__file__.startswith(sys.argv[1]), jaxkde.__file__
libraries = {"plot": "matplotlib", "sklearn": "sklearn", "numpyro": "numpyro"}
assert not {*libraries.values(), "pandas", "polars", "xarray", "narwhals"} & set(sys.modules)
for extra, library in libraries.items():
    sys.modules[library] = None
    try:
        getattr(jaxkde, extra)
    except ImportError as error:
        print(error)
print(jaxkde.fit(jaxkde.datasets.cholesterol(), (1, 2), bandwidth=0.1))
print(*jaxkde.datasets.garch())
"""


def test_the_wheel_works_outside_the_checkout_and_without_extras(tmp_path):
    build = [
        sys.executable,
        "-m",
        "hatchling",
        "build",
        "--target",
        "wheel",
        "--directory",
        tmp_path,
    ]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert "jaxkde/py.typed" in wheel.namelist()
        wheel.extractall(tmp_path / "site")
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    command = [sys.executable, "-c", WITHOUT_EXTRAS, tmp_path]
    output = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
    assert all(f"jaxkde[{extra}]" in output for extra in ("plot", "sklearn", "numpyro"))
    assert "KDE(n=82" in output and "alpha0" in output


def imports_by_module():
    paths = {
        ".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in ROOT.glob("jaxkde/**/*.py")
    }
    graph = {}
    for module, path in paths.items():
        nodes = [
            n for n in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(n, ast.ImportFrom)
        ]
        named = {n.module for n in nodes} | {f"{n.module}.{a.name}" for n in nodes for a in n.names}
        assert not any(name.startswith("jax._") for name in named), module
        graph[module] = named & paths.keys()
    return graph


def test_imports_run_one_way():
    def floor(module):
        folder = module.split(".")[1]
        return FLOORS.index(folder) if folder in FLOORS else len(FLOORS)

    graph = imports_by_module()
    graphlib.TopologicalSorter(graph).prepare()
    upward = [(a, b) for a, imported in graph.items() for b in imported if floor(b) > floor(a)]
    assert graph["jaxkde._api.fit"] and upward == []
    users = {a for a, imported in graph.items() if any("._legacy" in b for b in imported)}
    assert users == {"jaxkde._transformed.record"}


def nodes_of(path, kind):
    return [n for n in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(n, kind)]


def test_adapters_use_the_public_members_of_a_fit_alone():
    adapters = {*ROOT.glob("jaxkde/*.py"), *ROOT.glob("jaxkde/plot/*.py")}
    for path in adapters - {ROOT / "jaxkde/_storage.py"}:
        private = [n for n in nodes_of(path, ast.Attribute) if re.match("_[^_]", n.attr)]
        assert [n.attr for n in private if ast.unparse(n.value) != "self"] == [], path.name
        inside = [
            name.name
            for n in nodes_of(path, ast.ImportFrom)
            if set(n.module.split(".")) & set(FLOORS[FLOORS.index("_model") :])
            for name in n.names
        ]
        assert set(inside) <= {*jaxkde.__all__, "entry"}, path.name


def test_a_query_asks_only_what_the_interface_of_a_model_lists():
    asked = set()
    for path in ROOT.glob("jaxkde/_answers/*.py"):
        attributes = nodes_of(path, ast.Attribute)
        asked |= {n.attr for n in attributes if ast.unparse(n.value).split(".")[-1] == "model"}
        folders = {part for n in nodes_of(path, ast.ImportFrom) for part in n.module.split(".")}
        assert not folders & {"_kernel_sum", "_mixture", "_transformed", "_fitting"}, path.name
        assert "isinstance" not in path.read_text("utf-8"), path.name
    assert "quantiles" in asked and asked <= set(vars(Model))


def test_the_table_of_transforms_has_every_function():
    used = {n.attr for n in nodes_of(ROOT / "tests/backend/test_table.py", ast.Attribute)}
    functions = {
        name
        for owner in (jaxkde, jaxkde.metrics, jaxkde.KDE, jaxkde.Conditionals)
        for name, member in vars(owner).items()
        if inspect.isfunction(member) and name in getattr(owner, "__all__", [name.lstrip("_")])
    }
    assert {"fit", "ise", "sf"} <= functions and functions - used == ON_THE_HOST


def test_only_one_floor_knows_of_devices():
    def mentions(path):
        return "jax.sharding" in path.read_text("utf-8")

    outside = {p.name for p in ROOT.glob("jaxkde/**/*.py") if mentions(p) and "_jax" not in p.parts}
    # The front names the type of its argument `mesh`.
    assert outside == {"fit.py", "functions.py"}


def test_there_is_one_way_to_compile():
    users = {p.name for p in ROOT.glob("jaxkde/**/*.py") if "jax.jit" in p.read_text("utf-8")}
    assert users == {"compiling.py", "effort.py"}


def test_the_mathematics_never_asks_whether_it_is_traced():
    users = {a for a, imported in imports_by_module().items() if "jaxkde._jax.tracing" in imported}
    folders = {module.split(".")[1] for module in users}
    assert "_fitting" in folders and not folders & set(FLOORS[1 : FLOORS.index("_input")])


def test_lapack_is_never_called():
    """On a mesh of as many CPU devices as threads, a batched call would never return."""
    pattern = re.compile(r"(jnp|lax|scipy)\.linalg")
    assert [
        p.name for p in ROOT.glob("jaxkde/**/*.py") if pattern.search(p.read_text("utf-8"))
    ] == []
