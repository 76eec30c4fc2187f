"""Our results beside the paper's. Each is written as it comes, so that a run can be resumed."""

import csv
from pathlib import Path

import numpy as np

FIELDS = "entry", "replications", "mean", "sd", "paper's mean", "paper's sd"


def _read(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


# From the tables of Somé, Kokonendji and Libengué Dobélé-Kpoka.
_PRINTED = {row["entry"]: row for row in _read(Path(__file__).with_name("printed.csv"))}


class Record:
    def __init__(self, path):
        self.path, self.used = path, {}
        # An interruption may have cut the last row short.
        rows = [row for row in _read(path) if None not in row.values()] if path.exists() else []
        self.known = {(row["entry"], int(row["replications"])): row for row in rows}
        self.write(path, rows)

    def write(self, path, rows):
        with path.open("w", encoding="utf-8", newline="") as file:
            writer = csv.DictWriter(file, FIELDS, lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows)

    def mean(self, entry, replications, compute):
        """Of the values of `compute()`, which is called only if they are not on record."""
        name = " ".join(map(str, entry))
        if (name, replications) not in self.known:
            values, printed = np.asarray(compute(), float), _PRINTED.get(name, {})
            ours = f"{values.mean():.5g}", f"{values.std():.3g}"
            cells = name, replications, *ours, printed.get("mean", ""), printed.get("sd", "")
            self.known[name, replications] = dict(zip(FIELDS, cells, strict=True))
            with self.path.open("a", encoding="utf-8", newline="") as file:
                csv.writer(file, lineterminator="\n").writerow(cells)
        self.used[name] = self.known[name, replications]
        return float(self.used[name]["mean"])

    def cell(self, entry, replications, compute):
        """Our mean, and in brackets the paper's if it has one."""
        value, printed = (
            self.mean(entry, replications, compute),
            _PRINTED.get(" ".join(map(str, entry))),
        )
        return f"{value:.4g}" + ("" if printed is None else f" ({float(printed['mean']):.4g})")
