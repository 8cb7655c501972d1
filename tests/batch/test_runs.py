import os
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster

import smcjax as sj
from smcjax.batch import chunks, load_results, run_config
from tests.exact import linear_answer
from tests.examples import SCALAR

CONFIG = """
seed = 3
replicates = 30
model = { name = "StochasticVolatility", mu = -1, phi = 0.9, sigma = 0.4 }
method = { name = "Bootstrap", n = 64 }
data.length = 20
output.steps = [5, 20]
[grid]
model.phi = [0.5, 0.9]
"""
LINEAR = {"name": "LinearGaussian"} | {
    name: float(value) for name, value in vars(SCALAR).items() if name[0] != "_"
}


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    path = tmp_path_factory.mktemp("config") / "grid.toml"
    path.write_text(CONFIG)
    return path


@pytest.fixture(scope="module")
def reference(config):
    return run_config(config, config.parent / "reference")


def assert_same(found, reference):
    assert found.runs["ok"].all() and found.runs["log_likelihood"].nunique() == 60
    pd.testing.assert_frame_equal(found.runs, reference.runs, rtol=1e-4)
    pd.testing.assert_frame_equal(found.steps, reference.steps, rtol=1e-4, atol=1e-5)


def command(config, out, *options):
    return [Path(sys.executable).with_name("smcjax"), "run", config, "--out", out, *options]


def test_a_small_memory_budget_changes_only_the_chunks(config, reference, tmp_path):
    before = chunks._program.cache_info().misses
    assert_same(run_config(config, tmp_path, memory=1e-4), reference)
    assert (
        len(list((tmp_path / "chunks").iterdir())) > 2
        and chunks._program.cache_info().misses == before + 1
    )


def test_four_devices_give_the_same_results(config, reference, tmp_path):
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count=4"
    subprocess.run(
        command(config, tmp_path, "--chunk-size", "7"),
        env=os.environ | {"XLA_FLAGS": flags},
        check=True,
    )
    results = load_results(tmp_path)
    assert_same(results, reference)
    assert results.manifest["devices"] == ["4 x cpu"] and results.manifest["config"]["seed"] == 3


def test_a_killed_run_resumes(config, reference, tmp_path):
    program = (
        "import os, signal, sys; from smcjax.batch import run_config;"
        "run_config(*sys.argv[1:], chunk_size=4,"
        "progress=lambda done, _: done > 20 and os.kill(os.getpid(), signal.SIGKILL))"
    )
    assert subprocess.run([sys.executable, "-c", program, config, tmp_path]).returncode == -9
    assert not (tmp_path / "results.csv").exists()
    counts = []
    assert_same(
        run_config(config, tmp_path, progress=lambda done, _: counts.append(done)), reference
    )
    assert counts == [60] and len(list((tmp_path / "chunks").iterdir())) == 7


@pytest.mark.parametrize("kill", [False, True])
@pytest.mark.slow
def test_two_dask_workers_give_the_same_results(config, reference, tmp_path, cluster, kill):
    victims = [worker.pid for worker in cluster.workers.values()][:kill]

    def progress(done, total):
        while victims:
            os.kill(victims.pop(), 9)

    assert_same(
        run_config(
            config, tmp_path, scheduler=cluster.scheduler_address, chunk_size=2, progress=progress
        ),
        reference,
    )


@pytest.fixture(scope="module")
def cluster():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=2, threads_per_worker=1, scheduler_kwargs=quiet, **options
    ) as running:
        yield running


def test_a_changed_config_never_mixes_with_old_results(config, reference):
    with pytest.raises(ValueError, match="another config"):
        run_config(tomllib.loads(CONFIG.replace("0.4", "0.5")), config.parent / "reference")
    assert_same(load_results(config.parent / "reference"), reference)


def test_files_give_exact_likelihoods_and_a_changed_one_is_noticed(tmp_path):
    ys = {tmp_path / "a.csv": [0.5, np.nan, 2.0], tmp_path / "b.csv": [1.5, -1.0, 0.0]}
    for path, y in ys.items():
        pd.Series(y, name="x").to_csv(path)
    config = {"model": LINEAR, "data": {"files": list(map(str, ys)), "treat_as": "levels"}}
    runs = run_config(config, tmp_path / "out").runs
    np.testing.assert_allclose(
        runs["log_likelihood"], [linear_answer(SCALAR, y)[0] for y in ys.values()], 1e-5
    )
    pd.Series([1.0, 2.0, 3.0], name="x").to_csv(tmp_path / "a.csv")
    with pytest.raises(ValueError, match="another config, data"):
        run_config(config, tmp_path / "out")


class Fragile(sj.LinearGaussian):
    def linear_observation(self, z, step):
        return 1.0, (self.transition_matrix - 0.5) ** 0.5, self.observation_cov


class Broken(sj.LinearGaussian):
    def linear_transition(self, z, step):
        raise KeyError("a slip")


def test_failures_are_recorded_and_the_rest_go_on(tmp_path):
    grid = {
        "model.name": [f"{__name__}:Fragile", f"{__name__}:Broken"],
        "model.transition_matrix": [0.4, 0.6],
    }
    runs = run_config(
        {"model": LINEAR, "truth": LINEAR, "data": {"length": 5}, "grid": grid}, tmp_path
    ).runs
    assert runs["ok"].tolist() == [False, True, False, False]
    assert runs["log_likelihood"][0] == -np.inf and runs["error"][3] == "KeyError: 'a slip'"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("replicates", "replicate", "did you mean 'replicates'"),
        ("sigma", "sigm", "model: unknown key 'sigm'; did you mean 'sigma'"),
        ("Bootstrap", "Bootstap", "did you mean 'Bootstrap'"),
        ("model.phi", "modle.phi", "did you mean 'model'"),
        ("model.phi", "model.ph", "did you mean 'phi'"),
        ("data.length", "data.lenght", "did you mean 'length'"),
        ("0.5, 0.9", "0.5, 1.9", "phi must be in"),
        ("StochasticVolatility", "nowhere:Model", "cannot import"),
        ("[5, 20]", "[21]", "from 1 to 20"),
        ("seed = 3", "format_version = 2", "upgrade"),
        ("seed = 3", "seed = ", "not TOML"),
    ],
)
def test_a_bad_config_is_refused_before_any_work(cli, tmp_path, old, new, message):
    (tmp_path / "bad.toml").write_text(CONFIG.replace(old, new))
    code, _, err = cli("run", tmp_path / "bad.toml", "--out", tmp_path / "out")
    assert code == 1 and message in err and not (tmp_path / "out").exists()
