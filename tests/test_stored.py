"""Files that earlier releases wrote still open. Add to `stored/`; never change what is there."""

import json
import pickle
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import smcjax as sj
from smcjax.batch import load_results
from smcjax.batch.config import checked, read_config
from smcjax.batch.points import fingerprint, plan
from smcjax.cli import catalogue
from smcjax.cli.options import Input, Ticks
from smcjax.core.coordinates import named_leaves

STORED = Path(__file__).with_name("stored")
"""A folder is named after its format version, and then after the commit that wrote it."""


def each(pattern):
    paths = sorted(STORED.glob(pattern))
    return pytest.mark.parametrize("path", paths, ids=lambda p: str(p.relative_to(STORED)))


@each("**/fit.json")
def test_a_fit_opens_with_all_its_parameters(path):
    stored = json.loads(path.read_text())
    name, parameters = catalogue.load_parameters(path, None)
    assert (name, parameters) == (stored["model"], stored["parameters"])
    leaves = named_leaves(catalogue.FAMILIES[name].build(**parameters))
    assert {key: leaves[key].value.item() for key in parameters} == pytest.approx(parameters)


def test_a_volatility_fit_gives_its_likelihood_again(cli):
    path = STORED / "1-222ae58" / "fit.json"
    code, found, _ = cli("filter", "--from", 2020, "--to", 2020, "--parameters", path, "--json")
    stored = json.loads(path.read_text())
    assert code == 0 and found["observations"] == stored["observations"]
    assert found["log_likelihood"] == pytest.approx(stored["log_likelihood"], abs=1)


def test_a_langevin_fit_gives_its_likelihood_again(cli):
    path = STORED / "1-222ae58" / "langevin" / "fit.json"
    stored = json.loads(path.read_text())
    ticks = catalogue.stored_ticks(path, Ticks(), Input())
    assert (ticks.clock, ticks.tick_size, ticks.price) == ("seconds", 0.01, None)
    code, found, _ = cli("filter", path.with_name("ticks.csv"), "--parameters", path, "--json")
    assert code == 0 and found["observations"] == stored["observations"]
    # The stored value came from 20 particles, so it is noisy and biased low.
    assert found["log_likelihood"] == pytest.approx(stored["log_likelihood"], abs=10)


@each("*/config.toml")
def test_a_batch_opens_and_matches_its_config(path):
    config = checked(read_config(path))
    points = plan(config, path.parent)
    runs, _, manifest = load_results(path.with_name("results"))
    assert len(runs) == len(points) * config["replicates"] and runs["ok"].all()
    assert manifest["fingerprint"] == fingerprint(config, points), "it could not be resumed"
    assert manifest["format_version"] == int(path.parent.name.partition("-")[0])


def test_a_batch_of_filters_keeps_its_grid_and_steps():
    folder = STORED / "1"
    points = plan(checked(read_config(folder / "config.toml")), folder)
    runs, steps, _ = load_results(folder / "results")
    assert [point.task.problem.model.theta for point in points] == runs["model.theta"][::2].tolist()
    assert steps["log_likelihood"].tolist() == pytest.approx(runs["log_likelihood"].tolist(), 1e-5)


def test_a_batch_of_fits_resumes_from_its_chunks(cli, tmp_path):
    folder = shutil.copytree(STORED / "1-222ae58", tmp_path / "copy")
    results = folder / "results"
    stored, chunks = load_results(results)[0], set(results.glob("chunks/*"))
    assert stored["converged"].all() and (stored["standard_error.sigma"] > 0).all()
    (results / "results.csv").unlink()
    assert cli("run", folder / "config.toml", "--out", results)[0] == 0
    assert set(results.glob("chunks/*")) == chunks, "a finished fit was run again"
    pd.testing.assert_frame_equal(load_results(results)[0][stored.columns], stored)


SEQUENTIAL = {
    "volatility": (sj.StochasticVolatility(0.0, 0.9, 0.3), "mu"),
    "linear": (sj.LinearGaussian(0.5, 1.0, 1.0, 1.0, 0.0, 1.0), "transition_matrix"),
    "long_memory": (sj.LongMemoryVolatility(hurst=0.8, mu=0.0, sigma=0.5), "mu"),
    "langevin": (
        sj.Langevin(-0.5, sj.GeneralisedHyperbolic(sj.GIG(-0.8, 1.0, 0.5)), 1.0),
        "noise_sd",
    ),
}


@pytest.mark.slow
@each("**/sequential/*.pickle")
def test_a_pickled_sequential_posterior_goes_on(path):
    """Each state has seen the first 20 of these observations."""
    (model, name), key = SEQUENTIAL[path.stem], jax.random.key(0)
    y, priors = np.sin(np.arange(30.0) ** 2), {name: sj.Normal(0.0, 1.0)}
    state = pickle.loads(path.read_bytes())
    rest = sj.sequential_posterior(model, y[20:], priors, key=key, start=state)
    whole = sj.sequential_posterior(model, y, priors, state.method, key=key, draws=50)
    error = np.hypot(rest.log_evidence_error, whole.log_evidence_error)
    assert rest.mean[name].shape == (10,)
    assert abs(rest.log_evidence - whole.log_evidence) < 4.5 * error < 2
