"""Run the paper's study, and write its tables and figures. The paper's values are in brackets."""

import argparse
import warnings
from pathlib import Path
from typing import NamedTuple

import applications
import figures
import simulations
from tqdm import tqdm

import jaxkde


class Plan(NamedTuple):
    replications: int
    sizes: list | None
    """Of the simulated samples. None is the paper's own."""
    quick: bool = False
    """Whether to leave out all but one search, and all but one split of the real data."""

    def replications_in(self, dimension):
        """Fewer where a search is slow and the ISE varies little."""
        return self.replications if dimension <= 2 else min(self.replications, 10)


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
    plan = Plan(2, [100], True) if options.quick else Plan(options.replications, options.sizes)
    options.output.mkdir(parents=True, exist_ok=True)
    # The marks' zeros are a point mass, as the study knows.
    warnings.filterwarnings("ignore", ".*point mass", jaxkde.KDEWarning)

    by_prior = {}
    tables = [
        simulations.selectors(plan),
        simulations.sensitivity(plan, by_prior),
        simulations.timing(plan),
        applications.likelihoods(plan),
    ]
    text = "\n".join(map(markdown, tables))
    (options.output / "tables.md").write_text(text, encoding="utf-8")
    print(text)

    selectors = ("bayes",) if options.quick else ("bayes", "ucv", "auto")
    drawn = {
        "scenarios": figures.scenarios(plan.sizes if plan.quick else (50, 200), selectors),
        "sensitivity": figures.sensitivity(by_prior),
        "cholesterol_and_marks": figures.cholesterol_and_marks(selectors),
        "old_faithful": figures.old_faithful(),
    }
    for name, figure in drawn.items():
        figure.savefig(options.output / f"{name}.png", dpi=110)
    print(f"Wrote the tables and {len(drawn)} figures to {options.output}")


if __name__ == "__main__":
    main()
