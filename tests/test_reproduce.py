import numpy as np
import pandas as pd
import pytest

from experiments.reproduce import main


@pytest.mark.slow
def test_the_quick_reproduction_makes_its_tables_and_figures(tmp_path):
    prices = 140 + 0.01 * np.random.default_rng(0).normal(size=200).cumsum()
    pd.Series(prices, 30 * np.arange(200), name="bid").rename_axis("time").to_csv(
        tmp_path / "ticks.csv"
    )
    main(["--quick", "--ticks", str(tmp_path / "ticks.csv"), "--out", str(tmp_path)])
    # All but 2017's Figure 4, whose known variance is not at the grid's last point.
    assert (len(list(tmp_path.glob("*.png"))), len(list(tmp_path.glob("*.md")))) == (12, 10)
    assert ") / 0.338" in (tmp_path / "urteaga_2015_table_1.md").read_text()
