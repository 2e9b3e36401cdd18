"""Write a benchmark's table to doc/figures/, from where the manual includes it."""

from pathlib import Path

import numpy as np
import pandas as pd

FIGURES = Path(__file__).parents[1] / "doc" / "figures"


def write_table(name, rows, header=None):
    """Print and save a table. Give the cells as text, rounded as the manual should show them."""
    table = pd.DataFrame(rows, columns=header).fillna("–")
    table.to_csv(FIGURES / f"{name}.csv", index=False, lineterminator="\n")
    print(f"\n{name}.csv\n{table.to_string(index=False)}", flush=True)


def write_columns(name, heading, columns):
    """Do as `write_table`, given each column's cells by row. ``heading`` is that of the rows."""
    write_table(name, pd.DataFrame(columns).rename_axis(heading).reset_index())


def per_cent(shares):
    """Return the cell of the studies' mean share, with its standard error."""
    error = np.std(shares, ddof=1) / np.sqrt(len(shares))
    return f"{100 * np.mean(shares):.1f} ± {100 * error:.1f}"


def in_per_cent(columns):
    return {name: {row: per_cent(x) for row, x in rows.items()} for name, rows in columns.items()}


def both(values, digits=1):
    """Return the cell "HbO / HbR" of values that are indexed by chromophore."""
    return " / ".join(f"{values[chroma]:.{digits}f}" for chroma in ("hbo", "hbr"))
