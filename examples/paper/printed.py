"""The figures in the tables of Somé, Kokonendji and Libengué Dobélé-Kpoka."""

import csv
from pathlib import Path

with Path(__file__).with_suffix(".csv").open(encoding="utf-8") as file:
    _MEANS = {row["entry"]: float(row["mean"]) for row in csv.DictReader(file)}


def beside(value, *entry):
    """Our value, and in brackets the paper's if it has one."""
    printed = _MEANS.get(" ".join(map(str, entry)))
    return f"{value:.4g}" + ("" if printed is None else f" ({printed:.4g})")
