"""Summarise each partition of a Parquet data set with Dask, merge the summaries, and fit them."""

import tempfile
from functools import reduce

import dask
import dask.dataframe
import numpy as np
import pandas as pd
from scipy import stats

import jaxkde

PARTITIONS, ROWS = 8, 250_000
truth = stats.beta(2, 5)

with tempfile.TemporaryDirectory() as folder:
    for number in range(PARTITIONS):
        table = pd.DataFrame({"fraction": truth.rvs(ROWS, random_state=number)})
        table.to_parquet(f"{folder}/{number}.parquet")

    # Each worker sends back its summary, and never its rows.
    partitions = dask.dataframe.read_parquet(folder).to_delayed()
    summarise = dask.delayed(jaxkde.Summary(size=2**16).add)
    summaries = dask.compute(*map(summarise, partitions))

summary = reduce(jaxkde.Summary.merge, summaries)
kde = jaxkde.fit(summary, (0, 1))

x = np.linspace(0, 1, 1001)
distance = np.abs(kde.pdf(x[:, None]) - truth.pdf(x)).mean()
print(f"{summary}\nThe fit is at an L1 distance of {distance:.4f} from the truth.")
assert summary.count == PARTITIONS * ROWS and distance < 0.007
