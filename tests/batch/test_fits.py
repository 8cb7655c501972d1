import numpy as np
import pandas as pd
import pytest

import smcjax as sj
from smcjax.batch import run_config
from smcjax.batch.config import checked
from smcjax.batch.points import plan

# Independent normals about zero, of variance 1 + observation_cov.
MODEL = {"name": "LinearGaussian", "transition_matrix": 0, "transition_cov": 1, "initial_cov": 1}
MODEL |= {"observation_matrix": 1, "observation_cov": 2, "initial_mean": 0}
HELD = [name for name in MODEL if name not in ("name", "observation_cov")]
CONFIG = {"task": "fit", "model": MODEL, "fixed": HELD, "free": ["observation_cov"]}
STUDY = CONFIG | {"replicates": 6, "truth": {"observation_cov": 9}, "data": {"length": 200}}


def test_files_of_differing_lengths_give_their_exact_estimates(tmp_path):
    noise = np.random.default_rng(0).normal(size=200)
    ys = [3 * noise[:60], 0.1 * noise[:90], 2 * noise, 1e30 * noise]
    files = [str(tmp_path / f"{k}.csv") for k in range(4)]
    for file, y in zip(files, ys, strict=True):
        pd.Series(y, name="x").to_csv(file)
    config = CONFIG | {"data": {"files": files, "treat_as": "levels"}}
    assert {len(point.task.y) for point in plan(checked(config), tmp_path)} == {200}

    runs = run_config(config, tmp_path / "out").runs
    assert runs["ok"].tolist() == [True, True, True, False]
    assert runs["converged"].tolist() == [True, False, True, False]
    assert runs["warning"].notna().tolist() == [False, True, False, True]
    assert "boundary" in runs["warning"][1]
    for k in (0, 2):
        variance, count = np.mean(ys[k] ** 2), len(ys[k])
        error, row = variance * (2 / count) ** 0.5, runs.iloc[k]
        assert row["estimate.observation_cov"] == pytest.approx(variance - 1, abs=0.1 * error)
        assert row["standard_error.observation_cov"] == pytest.approx(error, rel=0.05)
        exact = -count / 2 * (np.log(2 * np.pi * variance) + 1)
        assert row["log_likelihood"] == pytest.approx(exact, abs=0.01)


def test_an_interrupted_study_resumes_to_the_same_table(tmp_path):
    def interrupt(done, total):
        if done == 3:
            raise KeyboardInterrupt

    whole = run_config(STUDY, tmp_path / "whole").runs
    estimates = whole["estimate.observation_cov"]
    assert estimates.nunique() == 6 and abs(estimates.mean() - 9) < 4 / 6**0.5  # each has sd 1
    with pytest.raises(KeyboardInterrupt):
        run_config(STUDY, tmp_path / "parts", progress=interrupt)
    assert len(list((tmp_path / "parts/chunks").iterdir())) == 3
    assert run_config(STUDY, tmp_path / "parts").runs.equals(whole)


class Broken(sj.LinearGaussian):
    def linear_transition(self, z, step):
        raise KeyError("a slip")


def test_fits_that_raise_are_recorded(tmp_path):
    runs = run_config(STUDY | {"truth": MODEL | {"name": f"{__name__}:Broken"}}, tmp_path).runs
    assert not (runs["ok"] | runs["converged"]).any() and runs["error"][5] == "KeyError: 'a slip'"


@pytest.mark.slow
def test_a_fit_on_a_cluster_is_exact(tmp_path, cluster):
    y = 3 * np.random.default_rng(1).normal(size=200)
    pd.Series(y, name="x").to_csv(tmp_path / "y.csv")
    config = CONFIG | {"data": {"files": [str(tmp_path / "y.csv")], "treat_as": "levels"}}
    row = run_config(config, tmp_path / "out", scheduler=cluster.scheduler_address).runs.iloc[0]
    assert row["estimate.observation_cov"] == pytest.approx(np.mean(y**2) - 1, abs=0.1)
