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
from jaxkde._models.maps.map import Map
from tests.toy import LogitNormal

ROOT = Path(__file__).parents[2]
# From the lowest up. Each imports only from its own and from those before it.
FLOORS = [
    *("_backend", "_numerics", "_data"),
    *(f"_models.{x}" for x in ("interface", "kernel_sum", "maps", "mixture", "transformed")),
    *("_models", "_queries", "_files", "_api"),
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


def floor(module):
    """Return the place of a module's folder. The adapters are above them all."""
    own = (k for k, folder in enumerate(FLOORS) if f"{module}.".startswith(f"jaxkde.{folder}."))
    return next(own, len(FLOORS))


def test_imports_run_one_way():
    graph = imports_by_module()
    graphlib.TopologicalSorter(graph).prepare()
    upward = [(a, b) for a, imported in graph.items() for b in imported if floor(b) > floor(a)]
    assert graph["jaxkde._api.fit"] and upward == []
    users = {a for a, imported in graph.items() if any(".legacy" in b for b in imported)}
    assert {x for x in users if ".legacy" not in x} == {"jaxkde._files.record", "jaxkde.__init__"}


def test_the_architecture_lists_the_folders_and_names_only_files_that_exist():
    text = (ROOT / "docs/architecture.md").read_text("utf-8")
    folders = {p.parent.name for p in ROOT.glob("jaxkde/_*/**/__init__.py")}
    assert {x for x in folders if f"{x}/" not in text} == set()
    files = [
        p.as_posix() for x in ("jaxkde", "tests", "benchmarks") for p in ROOT.glob(f"{x}/**/*.py")
    ]
    named = re.findall(r"`([\w/]+\.py)`", text)
    assert (
        len(named) > 30 and [x for x in named if not any(p.endswith(f"/{x}") for p in files)] == []
    )


def nodes_of(path, kind):
    return [n for n in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(n, kind)]


def test_adapters_use_the_public_members_of_a_fit_alone():
    adapters = {*ROOT.glob("jaxkde/*.py"), *ROOT.glob("jaxkde/plot/*.py")}
    for path in adapters - {ROOT / "jaxkde/__init__.py"}:
        private = [n for n in nodes_of(path, ast.Attribute) if re.match("_[^_]", n.attr)]
        assert [n.attr for n in private if ast.unparse(n.value) != "self"] == [], path.name
        inside = [
            name.name
            for n in nodes_of(path, ast.ImportFrom)
            if FLOORS.index("_data") < floor(n.module) < len(FLOORS)
            for name in n.names
        ]
        assert set(inside) <= {*jaxkde.__all__, "entry"}, path.name


def test_a_query_asks_only_what_the_interface_of_a_model_lists():
    asked = set()
    for path in ROOT.glob("jaxkde/_queries/*.py"):
        attributes = nodes_of(path, ast.Attribute)
        asked |= {n.attr for n in attributes if ast.unparse(n.value).split(".")[-1] == "model"}
    assert "quantiles" in asked and asked <= set(vars(Model))


def subclasses(kind):
    return {each for own in kind.__subclasses__() for each in (own, *subclasses(own))}


def test_nothing_asks_which_model_or_map_it_holds_but_the_saved_record():
    assert not subclasses(Model) & subclasses(Map)
    names = {kind.__name__ for kind in subclasses(Model) | subclasses(Map)}
    asking = set()
    for path in ROOT.glob("jaxkde/**/*.py"):
        for call in nodes_of(path, ast.Call):
            function, words = ast.unparse(call.func), set(re.findall(r"\w+", ast.unparse(call)))
            by_class = function in ("isinstance", "find", "replace_each") and words & names
            if by_class or (function == "type" and words & {"model", "warp"}):
                asking.add(path.name)
    assert {"Mixture", "Margins"} <= names and asking == {"record.py"}


def test_the_toy_model_writes_only_what_every_model_must():
    own = {name for name in vars(LogitNormal) if not name.startswith("_")}
    assert own == Model.__abstractmethods__ and len(own) == 5


def test_a_model_neither_warns_nor_looks_for_a_warning():
    for path in ROOT.glob("jaxkde/_models/**/*.py"):
        assert not re.search(r"\bwarn\(|if_concrete", path.read_text("utf-8")), path.name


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

    outside = {
        p.name for p in ROOT.glob("jaxkde/**/*.py") if mentions(p) and "_backend" not in p.parts
    }
    # The front names the type of its argument `mesh`.
    assert outside == {"fit.py", "functions.py"}


def test_there_is_one_way_to_compile():
    users = {p.name for p in ROOT.glob("jaxkde/**/*.py") if "jax.jit" in p.read_text("utf-8")}
    assert users == {"compiling.py", "effort.py"}


def test_the_mathematics_never_asks_whether_it_is_traced():
    users = {
        a for a, imported in imports_by_module().items() if "jaxkde._backend.tracing" in imported
    }
    mathematics = r"jaxkde\._(numerics|data\.ties|models\.(maps|kernel_sum\.\w+\.))"
    mathematics += r"|jaxkde\._files\.legacy\.triangular$"
    assert "jaxkde._models.shapes" in users and not [x for x in users if re.match(mathematics, x)]


def test_lapack_is_never_called():
    """On a mesh of as many CPU devices as threads, a batched call would never return."""
    pattern = re.compile(r"(jnp|lax|scipy)\.linalg")
    assert [
        p.name for p in ROOT.glob("jaxkde/**/*.py") if pattern.search(p.read_text("utf-8"))
    ] == []
