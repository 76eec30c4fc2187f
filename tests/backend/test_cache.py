"""Programs on disk and in memory: they are found again, and never change an answer."""

import contextlib
import enum
import errno
import gc
import io
import itertools
import json
import os
import platform
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import optax
import pytest
from jax.experimental import serialize_executable, xla_metadata
from jax.experimental.layout import Format, Layout
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxkde
from jaxkde._backend import compiling
from jaxkde._backend.cache import disk, keys
from jaxkde._data import padding
from jaxkde._numerics.descent import Callers

# JAX holds other programs in memory for each value of this, as it would in a new process.
PROCESS, NUMBERS = jax.make_user_context(None), itertools.count()
X = np.arange(12, dtype=np.float32)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXKDE_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def compiles(folder, compilations):
    """Run a small program with nothing in memory, and return whether it had to be compiled."""

    def run(x=X, shape=(2, 3)):
        compilations.clear()
        with PROCESS(next(NUMBERS)):
            found = padding._first_on_device(x, shape)
        np.testing.assert_array_equal(np.ravel(found), np.ravel(x)[: np.prod(shape)])
        return bool(compilations)

    return run


def test_a_loaded_programs_results_have_the_usual_type(compiles):
    assert compiles()
    with PROCESS(next(NUMBERS)):
        found = padding._first_on_device(X, (2, 3))
    assert jax.typeof(found) == jax.typeof(X[:6].reshape(2, 3))
    assert jax.lax.scan(lambda x, _: (x + 1, None), found, length=2)[0][0, 0] == 2


SCRIPT = """
import json, os, sys, jax, numpy as np, jaxkde
assert not os.path.exists(os.environ["JAXKDE_CACHE_DIR"]) or sys.argv[2] == "filled"
events = []
def record(event, duration, fun_name="", **_):
    events.append(fun_name)
jax.monitoring.register_event_duration_secs_listener(record)
rng = np.random.default_rng(0)
if sys.argv[2] == "filled":
    jaxkde.fit({"other": rng.random(90)}, (0, 2), bandwidth="bayes").pdf({"other": rng.random(9)})
kde = jaxkde.fit({sys.argv[1]: np.random.default_rng(1).beta(2, 4, 100)}, (0, 1), bandwidth="bayes")
values = np.asarray(kde.logpdf(np.linspace(0, 1, 16)[:, None])).tobytes().hex()
print(json.dumps([values, [name for name in events if "_probe" not in name and name != "add"]]))
"""


def in_a_new_process(*arguments, **settings):
    command = [sys.executable, "-c", SCRIPT, *arguments]
    return json.loads(subprocess.check_output(command, env=os.environ | settings))


def test_a_new_process_traces_nothing_and_gets_the_same_bits(folder):
    first, work = in_a_new_process("a", "empty")
    again, none = in_a_new_process("b", "filled")
    assert again == first and "density" in str(work) and none == []
    assert folder.stat().st_mode & 0o777 == 0o700
    assert {path.stat().st_mode & 0o777 for path in folder.iterdir()} == {0o600}


@pytest.mark.slow
def test_two_processes_fill_it_at_once(folder):
    with ThreadPoolExecutor() as pool:
        results = list(pool.map(lambda name: in_a_new_process(name, "filled")[0], "ab"))
    assert in_a_new_process("c", "filled") == [results[0], []] and results[1] == results[0]
    assert {path.suffix for path in folder.iterdir()} == {".jaxkde"}


@pytest.mark.slow
def test_what_jaxs_own_cache_holds_makes_no_broken_entry(folder, tmp_path):
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    expected, _ = in_a_new_process("a", "filled", **settings)
    jaxkde.clear_cache()
    in_a_new_process("a", "filled", **settings)
    assert in_a_new_process("a", "filled", **settings) == [expected, []]


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"warp": "joint"}, {"bandwidth": "ucv"}, {"mesh": 3}], ids=str
)
def test_every_program_of_a_fit_is_kept(folder, monkeypatch, rng, options):
    data = rng.beta(2, 4, (300, 2)).round(2)
    if "mesh" in options:
        options = {"mesh": Mesh(np.array(jax.devices()), ("rows",)), "bandwidth": "bayes"}

    def answers():
        with PROCESS(next(NUMBERS)):
            kde = jaxkde.fit(data, (0, 1), **options)
            line, draws = kde.condition({0: 0.3}), kde.sample(jax.random.key(0), 9)
            return jax.device_get([kde.logpdf(data), line.quantile(0.4), kde.mean(), draws])

    first = answers()
    monkeypatch.setattr(compiling, "_build", lambda _, name, *__: pytest.fail(f"Built {name}."))
    assert [x.tobytes() for x in answers()] == [x.tobytes() for x in first]


@pytest.mark.slow
def test_a_divergence_serves_other_names_and_numbers_of_rows(compilations, rng):
    def divergence(name, rows):
        p, q = (jaxkde.fit({name: rng.beta(a, 4, rows)}, (0, 1), bandwidth=0.05) for a in (2, 3))
        return jaxkde.metrics.kl_divergence(p, q)

    divergence("a", 100), compilations.clear()
    assert float(divergence("b", 90)) > 0.01 and compilations == []


def patched(target, name, value):
    @contextlib.contextmanager
    def change():
        with pytest.MonkeyPatch.context() as patch:
            (patch.setitem if target is os.environ else patch.setattr)(target, name, value)
            keys._machine.cache_clear()
            yield
        keys._machine.cache_clear()

    return change


class Plugin:
    name, dist = "xla_cuda13", None


CHANGES = {
    "the source": patched(keys, "_SOURCE", "other"),
    "JAX": patched(jax, "__version__", "99"),
    "jaxlib": patched(keys.jaxlib, "__version__", "99"),
    "a plugin": patched(keys.importlib.metadata, "entry_points", lambda group: [Plugin]),
    "the CPU": patched(keys, "_processor", lambda: ["flags: sse2"]),
    "the cores": patched(os, "cpu_count", lambda: 999),
    "XLA_FLAGS": patched(os.environ, "XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
    "the device": lambda: jax.default_device(jax.devices()[1]),
    "x64": lambda: jax.enable_x64(True),
    "the precision": lambda: jax.default_matmul_precision("bfloat16"),
    "the generator": lambda: jax.threefry_partitionable(False),
    "a mesh": lambda: jax.set_mesh(Mesh(np.array(jax.devices()), ("rows",))),
    "metadata": lambda: xla_metadata.set_xla_metadata(mark="a"),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES.keys())
def test_a_change_to_the_surroundings_misses(compiles, change):
    assert [compiles(), compiles()] == [True, False]
    with change():
        assert [compiles(), compiles()] == [True, False]
    assert not compiles()


def test_a_change_to_the_arguments_misses(compiles):
    devices = np.array(jax.devices())
    meshes = Mesh(devices, ("rows",)), Mesh(devices[::-1], ("rows",))
    specs = PartitionSpec("rows"), PartitionSpec()
    places = [*devices[:2], *itertools.starmap(NamedSharding, itertools.product(meshes, specs))]
    arrays = [X, X[:9], X.astype(np.int32), *(jax.device_put(X, place) for place in places)]
    for order in [(0, 1), (1, 0)]:
        layout = Format(Layout(order), jax.device_put(0, devices[0]).sharding)
        arrays.append(jax.device_put(X.reshape(3, 4), layout))
    calls = [(x, (2, 3)) for x in arrays] + [(X, (3, 2))]
    assert all(compiles(*call) for call in calls)
    assert not any(compiles(*call) for call in calls)


def test_the_source_is_all_the_files(tmp_path, monkeypatch):
    monkeypatch.setattr(keys, "_PACKAGE", tmp_path)
    (tmp_path / "deep").mkdir()
    digests = [keys._source()]
    for text in ("a = 1", "a = 2"):
        (tmp_path / "deep" / "module.py").write_text(text)
        digests.append(keys._source())
    assert digests[0] is None and len(set(digests)) == 3


@pytest.mark.parametrize(
    "part",
    [Callers(optax.adam(0.1)), lambda: 0, object(), X, np.sin, enum.Enum("Own", "a").a],
    ids=["an optimiser", "a closure", "an object", "an array", "another's function", "an enum"],
)
def test_what_has_no_stable_description_is_not_kept(part):
    assert keys.digest((padding.bucket, 1), "") and keys.digest((padding.bucket, part), "") is None


def test_values_that_are_equal_but_compile_otherwise_have_other_names():
    weak, strong = jax.typeof(1.0), jax.typeof(np.float32(1))
    structures = map(jax.tree.structure, ([0], (0,), {"a": 0}, {"b": 0}, [0, None]))
    parts = [1, 1.0, True, "1", weak, strong, *structures]
    assert len({keys.digest(part, "") for part in parts} - {None}) == len(parts)


@pytest.mark.parametrize(
    "damage",
    [
        lambda x, _: b"",
        lambda x, _: x[:-9],
        lambda x, _: x[:900] + bytes([x[900] ^ 1]) + x[901:],
        lambda _, other: other,
    ],
    ids=["empty", "cut short", "one bit", "another entry"],
)
def test_a_damaged_entry_is_compiled_and_replaced(compiles, folder, damage):
    compiles(shape=(3, 2))
    (other,) = folder.iterdir()
    compiles()
    (path,) = set(folder.iterdir()) - {other}
    path.write_bytes(damage(path.read_bytes(), other.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


@pytest.mark.parametrize(
    ("module", "name", "error"),
    [
        (os, "replace", OSError(errno.ENOSPC, "The disk is full")),
        (disk.tempfile, "mkstemp", OSError(errno.EROFS, "The disk is read-only")),
        (serialize_executable, "serialize", ValueError("JAX cannot serialise")),
    ],
    ids=["full", "read-only", "no serialising"],
)
def test_a_failure_to_save_leaves_nothing(compiles, folder, monkeypatch, module, name, error):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(module, name, fail)
    assert compiles() and compiles() and not list(folder.iterdir())


def test_a_file_in_the_folders_place_is_left_alone(compiles, folder):
    folder.write_text("mine")
    assert compiles() and compiles() and folder.read_text() == "mine"


@pytest.mark.parametrize("fault", ["folder", "entry", "owner"])
def test_what_another_user_could_have_written_is_not_read(compiles, folder, monkeypatch, fault):
    compiles()
    if fault == "owner":
        monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    else:
        (folder if fault == "folder" else next(folder.iterdir())).chmod(0o720)
    assert compiles()


def test_the_entries_that_were_used_longest_ago_are_dropped(compiles, folder, monkeypatch):
    first, second, third = (1, 2), (1, 3), (1, 4)
    compiles(shape=first), compiles(shape=second)
    monkeypatch.setattr(disk, "MOST_BYTES", 1.25 * sum(x.stat().st_size for x in folder.iterdir()))
    (folder / "notes.txt").write_bytes(bytes(10**6))
    assert [compiles(shape=x) for x in (first, third, first, second)] == [False, True, False, True]
    jaxkde.clear_cache()
    assert [path.name for path in folder.iterdir()] == ["notes.txt"] and compiles(shape=first)


def test_the_folder_is_the_users_unless_it_is_off(compiles, monkeypatch, tmp_path):
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXKDE_CACHE_DIR", "off")
    assert compiles() and compiles() and not list(tmp_path.iterdir())
    monkeypatch.delenv("JAXKDE_CACHE_DIR")
    assert compiles() and [x.parent.name for x in tmp_path.rglob("*.jaxkde")] == ["jaxkde"]


def test_memory_holds_only_so_many_programs(monkeypatch, compilations):
    monkeypatch.setattr(compiling, "MOST_PROGRAMS", 2)
    built, build = [], compiling._build

    def watched(*arguments):
        program = build(*arguments)
        built.append(weakref.ref(program.executable))
        return program

    monkeypatch.setattr(compiling, "_build", watched)
    with PROCESS(next(NUMBERS)):
        for length in (1, 2, 1, 3, 1):
            padding._first_on_device(X, (length,))
    gc.collect()
    assert [program() is not None for program in built] == [True, False, True]


# A second client of the CPU, which is the default backend as a card would be.
BESIDE_A_CARD = """
import jax, numpy as np
from jax.extend import backend
from jaxlib import xla_client
backend.register_backend_factory("card", xla_client.make_cpu_client, priority=1000)
jax.config.update("jax_platforms", "card,cpu")
from jaxkde._data import padding

compiled = []
def record(event, duration, fun_name="", **_):
    compiled.append(event.endswith("backend_compile_duration") and "_first" in fun_name)
jax.monitoring.register_event_duration_secs_listener(record)
for name in ("cpu", "card"):
    device = jax.devices(name)[0]
    result = padding._first_on_device(jax.device_put(np.arange(12.0), device), (2, 3))
    assert result.devices() == {device} and result.tolist() == [[0, 1, 2], [3, 4, 5]]
assert jax.devices() == jax.devices("card") != jax.devices("cpu")
print(sum(compiled))
"""


def test_a_cpus_program_is_found_where_the_default_backend_is_another(folder):
    counts = [int(subprocess.check_output([sys.executable, "-c", BESIDE_A_CARD])) for _ in range(2)]
    assert counts[0] >= 2 and counts[1] == 0


@pytest.mark.parametrize("text", ["", "flags: sse2", "flags: sse2\n\nflags: avx\n"])
def test_a_description_of_the_processor_may_be_empty_or_end_at_once(monkeypatch, text):
    class File(io.StringIO):
        def readline(self):
            """Close at the end, so that a loop which reads on fails instead of hanging."""
            return super().readline() or self.close() or ""

    monkeypatch.setattr(keys, "open", lambda _: File(text), raising=False)
    assert keys._processor()[1:] == ["flags: sse2" if text else platform.node()]
