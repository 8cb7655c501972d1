"""Files that earlier releases wrote still open. Add to `stored/`; never change what is there."""

import json
from pathlib import Path

import pytest

from smcjax.batch import load_results
from smcjax.batch.config import checked, read_config
from smcjax.batch.points import fingerprint, plan
from smcjax.cli import catalogue


@pytest.mark.parametrize(
    "folder", sorted(Path(__file__).with_name("stored").iterdir()), ids=lambda p: p.name
)
def test_every_format_version_opens(folder):
    name, parameters = catalogue.load_parameters(folder / "fit.json", None)
    model = catalogue.FAMILIES[name].build(**parameters)
    assert model.phi == pytest.approx(
        json.loads((folder / "fit.json").read_text())["parameters"]["phi"]
    )
    config = checked(read_config(folder / "config.toml"))
    points = plan(config, folder)
    runs, steps, manifest = load_results(folder / "results")
    assert [point.task.problem.model.theta for point in points] == runs["model.theta"][::2].tolist()
    assert steps["log_likelihood"].tolist() == pytest.approx(runs["log_likelihood"].tolist(), 1e-5)
    assert manifest["fingerprint"] == fingerprint(config, points), "it could not be resumed"
    assert manifest["format_version"] == int(folder.name)
