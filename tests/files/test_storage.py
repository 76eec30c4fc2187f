import copy
import json
import os
import pickle
import subprocess
import sys
import threading
import zipfile
from pathlib import Path

import jax
import numpy as np
import optax
import pandas as pd
import pytest

import jaxkde
from tests import formulas
from tests.releases import assert_same_description

SAVED = Path(__file__).parents[1] / "data"
DATA, X = np.array([0.1, 0.25, 0.3, 0.7]), np.linspace(0, 1, 8)


@pytest.fixture
def kde():
    return jaxkde.fit(DATA, (0, 1), bandwidth="bayes")


@pytest.fixture
def path(tmp_path, kde):
    jaxkde.save(tmp_path / "kde.npz", kde)
    return tmp_path / "kde.npz"


@pytest.mark.parametrize("method", ["exact", "fast"])
def test_round_trips_are_exact(tmp_path, rng, method):
    kde = jaxkde.fit({"größe": rng.beta(2, 4, 4000)}, (0, 1), bandwidth="bayes", method=method)
    jaxkde.save(tmp_path / "no suffix", kde)
    for twin in [
        jaxkde.load(tmp_path / "no suffix"),
        pickle.loads(pickle.dumps(kde)),
        copy.deepcopy(kde),
    ]:
        assert repr(twin) == repr(kde)
        assert jax.tree.structure(twin) == jax.tree.structure(kde)
        np.testing.assert_array_equal(twin.logpdf(X[:, None]), kde.logpdf(X[:, None]))


@pytest.mark.parametrize("name", ["v1_exact.npz", "v1_fast.npz", "v1_exact.pickle"])
def test_files_of_version_1_open(name):
    """Each holds DATA in a column "share" on (0, 1), with weights 1 to 4 and Bayes(4, 0.2)."""
    file = SAVED / name
    kde = jaxkde.load(file) if file.suffix == ".npz" else pickle.loads(file.read_bytes())
    weights, (nodes, lengths) = np.arange(1.0, 5), formulas.gauss(64)
    h = formulas.bayes_bandwidths(DATA[:, None], 4, 0.2, weights)

    def density(x):
        return np.exp(formulas.log_density(x[:, None], DATA[:, None], h, weights))

    assert kde.names == ("share",) and kde.prior.alpha == 4 and kde.method in name
    np.testing.assert_allclose(kde.bandwidth, h, rtol=1e-5)
    np.testing.assert_allclose(kde.pdf(X[:, None]), density(X) / (lengths @ density(nodes)), 1e-4)


def released(name):
    """What release 0.1.0 pickled, beside the values that it computed."""
    return pickle.loads((SAVED / f"v1_{name}.pickle").read_bytes())


def test_a_pickled_default_fit_of_version_1_opens():
    saved = released("auto")
    assert_same_description(saved["kde"], saved["repr"])
    np.testing.assert_allclose(saved["kde"].logpdf(saved["x"]), saved["logpdf"], rtol=1e-5)


def test_a_pickled_estimator_of_version_1_opens():
    saved = released("sklearn")
    scores = saved["model"].score_samples(pd.DataFrame(saved["x"]))
    assert saved["model"].bandwidth == jaxkde.Bayes(4.0, 0.2)
    np.testing.assert_allclose(scores, saved["scores"], rtol=1e-5)


def test_every_other_public_name_of_version_1_unpickles():
    saved = released("others")
    assert all(value is getattr(jaxkde, name) for name, value in saved["functions"].items())
    assert saved["ucv"] == jaxkde.UCV() and saved["bayes"] == jaxkde.Bayes(3.0, 0.1)
    assert isinstance(saved["result"], jaxkde.SearchResult) and saved["result"].converged
    np.testing.assert_allclose(saved["distribution"].log_prob(0.3), saved["log_prob"], rtol=1e-5)


@pytest.mark.parametrize(
    "name", ["v1_fast", "v2_given_two", "v3_kernels", "v4_mixture", "v4_packed"]
)
def test_an_old_fit_is_saved_in_todays_format_with_the_same_arrays(tmp_path, name):
    source, target = SAVED / f"{name}.npz", tmp_path / "kde.npz"
    jaxkde.save(target, first := jaxkde.load(source))
    with np.load(source) as old, np.load(target) as new:
        assert new["format_version"] == 5
        assert set(new) - set(old) <= {
            "open_sides",
            "unbounded",
            "strip_widths",
            "adjust",
            "copies",
            "flat_share",
            "mixture_sizes",
        }
        # Only the made-up prior, the flat kernels of a mixture, and an unused count may go.
        lost = set(old) - set(new) - {"prior_alpha", "prior_beta", "recorded_distinct"}
        lost -= {"mixture_used"} if "mixture_sizes" in new else set()
        # And the narrow cells of point masses, if they are all empty.
        if not any(old[key].any() for key in old if key.endswith("pile_share")):
            lost = {key for key in lost if "_pile_" not in key}
        assert first.bandwidth is None or not lost
        assert ("prior_alpha" in new) == (first.prior is not None)
        assert ("bandwidth" in new) == (first.bandwidth is not None)
    jax.tree.map(np.testing.assert_array_equal, jaxkde.load(target), first)


def test_a_new_pickle_names_no_private_module(kde):
    given = jaxkde.load(SAVED / "v4_mixture.npz").given({0: [0.2]})
    objects = [kde, given, jaxkde.Summary().add(DATA), kde.prior, jaxkde.UCV(optax.sgd(0.1))]
    objects += [jaxkde.Periodic(0, 1), jaxkde.Width(1), jaxkde.KDEWarning(), jaxkde.KDE.pdf]
    objects += filter(callable, map(vars(jaxkde).get, jaxkde.__all__))
    for protocol in (2, pickle.HIGHEST_PROTOCOL):
        pickled = pickle.dumps(objects, protocol)
        assert b"jaxkde" in pickled and b"jaxkde." not in pickled
        assert list(map(type, pickle.loads(pickled))) == list(map(type, objects))


def test_an_old_pickle_opens_in_a_process_that_has_not_imported_jaxkde():
    script = f"import pickle; print(pickle.load(open({str(SAVED / 'v1_exact.pickle')!r}, 'rb')))"
    assert subprocess.check_output([sys.executable, "-c", script]).startswith(b"KDE(n=4")


def test_damage_anywhere_is_an_error_or_harmless(path, kde):
    good, failures = path.read_bytes(), 0
    flipped = [good[:k] + bytes([good[k] ^ 16]) + good[k + 1 :] for k in range(0, len(good), 37)]
    for content in [b"", b"text", good[: len(good) // 2], *flipped]:
        path.write_bytes(content)
        try:
            loaded = jaxkde.load(path)
        except ValueError as error:
            failures += "damaged" in str(error)
        else:
            np.testing.assert_array_equal(loaded.pdf(X), kde.pdf(X))
    assert failures > len(flipped) / 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 6}, "version 6.*Upgrade"),
        ({"format_version": 0}, "damaged"),
        ({"weights": np.ones(3)}, "damaged"),
        ({"header": np.array([{}], object)}, "damaged"),
    ],
)
def test_newer_and_altered_files(path, change, message):
    with np.load(path, allow_pickle=False) as archive:
        arrays = dict(archive)
    np.savez(path, **{**arrays, **change})
    with pytest.raises(ValueError, match=message):
        jaxkde.load(path)


def test_float64_is_never_rounded_silently(path):
    with jax.enable_x64(True):
        jaxkde.save(path, jaxkde.fit(DATA, (0, 1), bandwidth=0.1))
        assert jaxkde.load(path).pdf(0.5).dtype == np.float64
    with pytest.raises(ValueError, match="jax_enable_x64"):
        jaxkde.load(path)


def test_a_failed_save_keeps_the_old_file(path, kde, monkeypatch):
    def fail(file, **_):
        file.write(b"half")
        raise OSError("disk full")

    before = path.read_bytes()
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="disk full"):
        jaxkde.save(path, kde)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def with_header(source, target, change):
    with np.load(source) as archive:
        arrays = dict(archive)
    header = json.loads(str(arrays["header"]))
    np.savez(target, **arrays | {"header": np.array(json.dumps(header | change(header)))})
    return target


@pytest.mark.parametrize("name", ["plain_kinds", "margins_kinds", "joint_kinds"])
@pytest.mark.parametrize(
    "change",
    [
        lambda old: {"dimension": old["dimension"] - 1},
        lambda old: {"dimension": 10**12},
        lambda old: {"rows": 10**12},
        lambda old: {"rows": old["rows"] - 1},
        lambda old: {"flat": True},
        lambda old: {"names": ["a"]},
        lambda old: {"names": ["a"] * old["dimension"]},
        lambda old: {"supports": old["supports"][:-1]},
        lambda old: {"supports": old["supports"][::-1]},
        lambda old: {"supports": [None] * old["dimension"]},
        lambda old: {"supports": [[0, 0, 7] if x and x[0] == 0 else x for x in old["supports"]]},
        lambda old: {"supports": [[1, -3, 99] if x and x[0] == 1 else x for x in old["supports"]]},
        lambda old: {"supports": [[2, ["a"]] if x and x[0] == 2 else x for x in old["supports"]]},
    ],
)
def test_a_header_must_describe_its_arrays(tmp_path, name, change):
    with pytest.raises(ValueError, match="disagree"):
        jaxkde.load(with_header(SAVED / f"v3_{name}.npz", tmp_path / "kde.npz", change))


def test_a_header_must_use_every_array(tmp_path):
    source, target = SAVED / "v3_joint_kinds.npz", tmp_path / "kde.npz"
    with pytest.raises(ValueError, match="mixture_frequencies"):
        jaxkde.load(with_header(source, target, lambda _: {"frequencies": False}))


def test_an_array_that_claims_a_huge_shape_is_not_allocated(path):
    with zipfile.ZipFile(path) as old:
        members = {name: old.read(name) for name in old.namelist()}
    with zipfile.ZipFile(path, "w") as new:
        for name, content in members.items():
            with new.open(name, "w") as file:
                if name == "weights.npy":
                    header = {"descr": "<f4", "fortran_order": False, "shape": (10**13,)}
                    np.lib.format.write_array_header_1_0(file, header)
                file.write(content)
    with pytest.raises(ValueError, match=r"'weights\.npy' claims the shape"):
        jaxkde.load(path)


def test_an_optimisers_state_in_the_shape_of_a_fit_pickles():
    zeros = jax.tree.map(np.zeros_like, jaxkde.load(SAVED / "v3_plain_kinds.npz"))
    assert jax.tree.structure(pickle.loads(pickle.dumps(zeros))) == jax.tree.structure(zeros)


@pytest.mark.skipif(sys.platform == "win32", reason="It has no named pipes in its file system.")
def test_a_named_pipe_is_written_to_and_not_replaced(tmp_path, kde):
    pipe, copied = tmp_path / "pipe", tmp_path / "copied.npz"
    os.mkfifo(pipe)
    reader = threading.Thread(target=lambda: copied.write_bytes(pipe.read_bytes()), daemon=True)
    reader.start()
    jaxkde.save(pipe, kde)
    assert pipe.is_fifo()
    reader.join()
    assert repr(jaxkde.load(copied)) == repr(kde)


@pytest.mark.skipif(sys.platform == "win32", reason="It has no such modes.")
@pytest.mark.parametrize("mode", [0o600, 0o640])
def test_a_draft_is_no_more_readable_than_the_file_that_it_replaces(path, kde, monkeypatch, mode):
    seen, write = [], np.savez

    def watched(file, **arrays):
        seen.append(os.fstat(file.fileno()).st_mode & 0o777)
        write(file, **arrays)

    path.chmod(mode)
    monkeypatch.setattr(np, "savez", watched)
    jaxkde.save(path, kde)
    assert seen == [0o600] and path.stat().st_mode & 0o777 == mode
