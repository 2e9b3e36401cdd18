"""Write a benchmark's table to doc/figures/, from where the manual includes it."""

from pathlib import Path

import pandas as pd

FIGURES = Path(__file__).parents[1] / "doc" / "figures"


def write_table(name, rows, header=None):
    """Print and save a table. Give the cells as text, rounded as the manual should show them."""
    table = pd.DataFrame(rows, columns=header).fillna("–")
    table.to_csv(FIGURES / f"{name}.csv", index=False, lineterminator="\n")
    print(f"\n{name}.csv\n{table.to_string(index=False)}", flush=True)


def both(values, digits=1):
    """Return the cell "HbO / HbR" of values that are indexed by chromophore."""
    return " / ".join(f"{values[chroma]:.{digits}f}" for chroma in ("hbo", "hbr"))
