"""Studies on executors, and resuming them."""

import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
from distributed import Client, LocalCluster

import tsrmab_ppl as tp


def study(**options):
    return tp.regret_study(
        **{
            "prior": tp.GridPrior(),
            "n_arms": 4,
            "budget": 2,
            "episode_length": 20,
            "episodes": 10,
            "runs": 2500,
        }
        | options
    )


def interrupt(done, total):
    if done > total / 3:
        raise KeyboardInterrupt


@pytest.fixture(scope="module")
def expected():
    return study()


@pytest.fixture(scope="module")
def client():
    options = {"threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with LocalCluster(n_workers=2, processes=True, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.slow
def test_dask_gives_the_same_result_when_a_worker_is_killed(client, expected):
    victims = list(client.run(os.getpid).values())
    assert len(set(victims)) == 2

    def kill_one(done, total):
        if len(victims) == 2 and done < total:
            os.kill(victims.pop(), signal.SIGKILL)

    assert study(executor=client.get_executor(), progress=kill_one).identical(expected)
    assert len(victims) == 1


def test_dask_resumes_after_an_interruption(client, expected, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        study(executor=client.get_executor(), checkpoint=tmp_path, progress=interrupt)
    finished = {path: path.stat().st_mtime_ns for path in tmp_path.glob("runs-*")}
    assert 0 < len(finished) < 20
    assert study(executor=client.get_executor(), checkpoint=tmp_path).identical(expected)
    assert all(path.stat().st_mtime_ns == written for path, written in finished.items())


@pytest.mark.slow
def test_calibration_on_dask(client):
    remote = tp.calibrate(tp.GridPrior(), simulations=40, executor=client.get_executor())
    assert remote.data.identical(tp.calibrate(tp.GridPrior(), simulations=40).data)


def test_processes_take_a_lambda_and_threads_work_too(expected):
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        own = study(runs=5, policy=lambda arms, belief: belief, executor=pool)
    assert own.equals(study(runs=5, policy="myopic"))
    with ThreadPoolExecutor(1) as pool:
        assert study(executor=pool).identical(expected)


def test_a_forking_pool_is_refused_before_it_can_hang():
    pool = ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("fork"))
    with pool, pytest.raises(ValueError, match="spawn"):
        study(executor=pool)


def test_a_folder_serves_one_study_and_any_number_of_its_runs(tmp_path, expected):
    study(runs=200, checkpoint=tmp_path)
    assert study(checkpoint=tmp_path).identical(expected)
    for change, message in [
        ({"seed": 1}, "seed was 0 and is now 1"),
        ({"prior": tp.GridPrior([0.2, 0.8])}, "prior was"),
        ({"resample_every": 2}, "resample_every was None"),
    ]:
        with pytest.raises(ValueError, match=message):
            study(checkpoint=tmp_path, **change)


def test_two_functions_of_one_name_do_not_share_a_folder(tmp_path):
    study(runs=2, checkpoint=tmp_path, policy=lambda arms, belief: belief)
    with pytest.raises(ValueError, match="policy was"):
        study(runs=2, checkpoint=tmp_path, policy=lambda arms, belief: -belief)
