"""Real data, mostly posterior draws: the first half of the rows to fit, and the rest to score."""

from pathlib import Path

import numpy as np

import jaxkde

POSITIVE, TURN, HALF_TURN = (0, None), (0, 2 * np.pi), (0, np.pi)
_SKY = {"ra": TURN, "dec": (-np.pi / 2, np.pi / 2)}
_SPINS = {"a": (0, 0.99), "polar": HALF_TURN, "azimuthal": TURN}
_PENGUINS = "bill_length_mm", "bill_depth_mm", "flipper_length_mm", "body_mass_g"

# The bounds that the model sets, by column.
KNOWN_BOUNDS = {
    "kilpisjarvi": {"sigma": POSITIVE},
    "garch": {"alpha0": POSITIVE, "alpha1": (0, 1), "beta1": (0, 1)},
    "planck": {"tau_reio": (0.04, None), "xi_sz_cib": (0, 1), "A_sz": (0, 10)},
    "nes": {"sigma": POSITIVE},
    "eight_schools": {"tau": POSITIVE},
    "gw150914": {
        **dict.fromkeys(["mass1", "mass2", "distance"], POSITIVE),
        **{f"spin{k}_{part}": bounds for k in (1, 2) for part, bounds in _SPINS.items()},
        **_SKY,
        "inclination": HALF_TURN,
        "polarization": TURN,
    },
    "gw150914_sky": _SKY,
    "penguins": dict.fromkeys(_PENGUINS, POSITIVE),
    "old_faithful": {"eruptions": POSITIVE, "waiting": POSITIVE},
}


def table(name):
    """All the rows, as a dict of columns."""
    if name == "garch":
        return jaxkde.datasets.garch()
    if name == "old_faithful":
        return dict(zip(KNOWN_BOUNDS[name], jaxkde.datasets.old_faithful().T, strict=True))
    path = Path(__file__).parent / "data" / f"{name.removesuffix('_sky')}.csv"
    rows = np.genfromtxt(path, delimiter=",", names=True)
    columns = KNOWN_BOUNDS[name] if name in ("gw150914_sky", "penguins") else rows.dtype.names
    return {column: rows[column] for column in columns}


def tables(name):
    """The rows to fit and the rows to score, with named columns."""
    data, new, _ = load_open(name)
    return [dict(zip(table(name), rows.T, strict=True)) for rows in (data, new)]


def load_open(name):
    """The rows to fit, the rows to score, and the model's bounds, with None for an open side."""
    columns = table(name)
    rows = np.column_stack([*columns.values()])
    bounds = [KNOWN_BOUNDS[name].get(column, (None, None)) for column in columns]
    return rows[: len(rows) // 2], rows[len(rows) // 2 :], bounds


def load(name):
    """Like `load_open`, with each open side closed at a whole range beyond all the draws."""
    data, new, given = load_open(name)
    rows, given = np.vstack([data, new]), np.array(given, float)
    ranges = np.ptp(rows, axis=0)
    wide = np.column_stack([rows.min(axis=0) - ranges, rows.max(axis=0) + ranges])
    return data, new, np.where(np.isnan(given), wide, given)
