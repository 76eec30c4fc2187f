"""Run the paper's study, and write its tables and figures. The paper's values are in brackets.

An interrupted run resumes from progress.csv in the output folder; delete that to start afresh.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import applications
import figures
import scenario_g
import simulations
from record import Record
from tqdm import tqdm

import jaxkde


class Plan(NamedTuple):
    record: Record
    replications: int
    sizes: list | None
    """Of the simulated samples. None is the paper's own."""
    quick: bool = False
    """Whether to leave out all but one search, and all but one split of the real data."""

    def cell(self, entry, compute, *arguments):
        """The mean of `compute(*arguments, replications)`, beside the paper's."""
        work = partial(compute, *arguments, self.replications)
        return self.record.cell(entry, self.replications, work)


def markdown(table):
    title, header = next(table), next(table)
    rows = [header, ["---"] * len(header), *tqdm(table, desc=title.split(":")[0], unit=" rows")]
    return f"## {title}\n\n" + "".join(f"| {' | '.join(map(str, row))} |\n" for row in rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one size and two replications")
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--sizes", type=int, nargs="+", help="only these simulated sample sizes")
    parser.add_argument("--output", type=Path, default=Path("output/paper"))
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    record, chosen = Record(options.output / "progress.csv"), (options.replications, options.sizes)
    plan = Plan(record, 2, [100], True) if options.quick else Plan(record, *chosen)
    # The paper's estimators miss the marks' zeros, and ten rows are few, as the study knows.
    warnings.filterwarnings("ignore", category=jaxkde.KDEWarning)

    by_prior = {}
    tables = [
        simulations.selectors(plan),
        simulations.sensitivity(plan, by_prior),
        simulations.timing(plan),
        applications.likelihoods(plan),
        *([] if plan.quick else [scenario_g.table(plan)]),
    ]
    text = "\n".join(map(markdown, tables))
    (options.output / "tables.md").write_text(text, encoding="utf-8")
    print(text)
    if not plan.quick and chosen == (100, None):
        record.write(Path(__file__).with_name("results.csv"), record.used.values())

    selectors = ("bayes",) if options.quick else ("bayes", "ucv", "auto")
    drawn = {
        "scenarios": figures.scenarios(plan.sizes if plan.quick else (50, 200), selectors),
        "sensitivity": figures.sensitivity(by_prior),
        "cholesterol_and_marks": figures.cholesterol_and_marks(selectors),
        "old_faithful": figures.old_faithful(),
    }
    if not plan.sizes:
        drawn["errors"] = figures.errors(record.used)
    for name, figure in drawn.items():
        figure.savefig(options.output / f"{name}.png", dpi=110)
    print(f"Wrote the tables and {len(drawn)} figures to {options.output}")


if __name__ == "__main__":
    main()
