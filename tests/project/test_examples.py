"""The examples assert their own outcomes."""

import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(script, *arguments):
    command = [sys.executable, "-W", "error::DeprecationWarning", EXAMPLES / script, *arguments]
    result = subprocess.run(command, capture_output=True, text=True, timeout=400)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "printed"),
    [
        ("train_simulator.py", "recovered"),
        ("binned_likelihood.py", "the least possible"),
        ("amortised_inference.py", "exact posteriors"),
        ("dask_partitions.py", "count=2000000"),
        ("bootstrap.py", "formula"),
        ("posterior_as_prior.py", "conjugate"),
        ("two_processes.py", "process 1: KDE(n=30000"),
    ],
)
def test_example(monkeypatch, script, printed):
    if script in (
        "train_simulator.py",
        "binned_likelihood.py",
    ):  # optax's own Adam does not pass strict promotion.
        monkeypatch.delenv("JAX_NUMPY_DTYPE_PROMOTION", raising=False)
    assert printed in run(script)


@pytest.mark.slow
def test_the_quick_study(tmp_path):
    run("paper/reproduce.py", "--quick", "--output", tmp_path)
    tables = (tmp_path / "tables.md").read_text()
    assert tables.count("## ") == 4 and "nan" not in tables
    assert all(f"\n| {scenario} | 100 |" in tables for scenario in "ABCDEFGHI")
    assert len(list(tmp_path.glob("*.png"))) == 4


@pytest.mark.slow
def test_the_worked_example(tmp_path):
    assert "nats from the fit of all" in run("two_batches.py", "--output", tmp_path)
    assert (tmp_path / "two_batches.png").exists()


@pytest.mark.slow
def test_the_wind_and_the_penguins(tmp_path):
    assert "Chinstrap" in run("wind_and_penguins.py", "--output", tmp_path)
    assert len(list(tmp_path.glob("*.png"))) == 2
