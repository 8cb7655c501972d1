"""Every table and figure of the five papers: `make reproduce`."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from experiments import catania, kantas, kindap_godsill, urteaga_2015, urteaga_2017
from experiments.study import Study

PAPERS = {
    m.__name__.rpartition(".")[2]: m
    for m in (kantas, catania, urteaga_2015, urteaga_2017, kindap_godsill)
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PAPERS, default=list(PAPERS))
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that all runs")
    parser.add_argument("--ticks", type=Path, help="a tick file for Kindap and Godsill's Figure 2")
    parser.add_argument("--out", type=Path)
    options = parser.parse_args(arguments)
    study = Study(
        options.out or Path("out", "quick" if options.quick else "reproduce"),
        options.quick,
        options.ticks,
    )
    for name in options.only:
        PAPERS[name].reproduce(study)
    print(f"tables and figures are in {study.out}")


if __name__ == "__main__":
    main()
