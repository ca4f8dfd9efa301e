"""A real scheduler and two worker processes, on loopback."""

import json
import os
import pickle
import signal
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import xhydro as xh
from tests.engine import cases
from xhydro.engine.store.filesystem import Location


@pytest.fixture(scope="module")
def cluster(whole_store):
    # Workers fork from a process that has the kernels, which saves seconds at each start.
    settings = {"distributed.worker.multiprocessing-method": "forkserver"}
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    cases.warm_forks()
    with dask.config.set(settings), LocalCluster(**options, scheduler_kwargs=QUIET) as cluster:
        yield cluster


QUIET = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}


@pytest.fixture
def client(cluster):
    with Client(cluster) as client:
        client.wait_for_workers(2)
        yield client


def die_once_in_a_write(flag):
    """Have this worker killed as it is about to finish a chunk of the second window, unless one has been."""
    import sys

    def hook(name, arguments):
        if name == "os.rename" and "swe/c/1/" in str(arguments[1]) and not Path(flag).exists():
            Path(flag).write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(hook)


def test_a_worker_killed_while_it_writes_changes_no_byte(client, store, whole_store, tmp_path, monkeypatch):
    workers = set(client.run(os.getpid).values())
    client.run(die_once_in_a_write, tmp_path / "killed")
    monkeypatch.chdir(tmp_path)  # The workers are elsewhere.
    cases.run(store.name)
    assert int((tmp_path / "killed").read_text()) in workers - {os.getpid()}
    assert cases.files(store) == cases.files(whole_store)


def test_no_large_array_is_in_a_graph_or_comes_back(client, store, monkeypatch):
    cells, sent, received = 400, [], []
    weather, usual = cases.forcing(200, cells), Client.get

    def get(self, graph, keys, **options):
        sent.append(len(pickle.dumps(graph)))
        values = usual(self, graph, keys, **options)
        received.append(len(pickle.dumps(values)))
        return values

    melt = xr.DataArray(np.linspace(2, 5, cells), dims="cell")
    arguments = (cases.MODEL.adjusted({"melt_factor": melt}), cases.basin(cells), weather)
    with monkeypatch.context() as patch:
        patch.setattr(Client, "get", get)
        with Client(client.cluster):
            result = xh.run(*arguments, variables=["discharge", "swe"], store=store)
    assert result["swe"].data.numblocks == (1, 2)
    assert max(sent) < weather["air_temperature"].nbytes / 4
    assert max(received) < weather["air_temperature"].nbytes / 50
    assert not (store / "_xhydro" / "parcels").exists()
    with dask.config.set(scheduler="threads"):
        xr.testing.assert_equal(result["discharge"], xh.run(*arguments, variables="discharge")["discharge"])


def test_warnings_and_errors_of_workers_reach_the_user(client, store):
    with pytest.warns(xh.XhydroWarning, match="did not converge in some steps"):
        cases.run(None, cases.forcing(20), cases.Failing(), spinup=0).compute()
        client.run(os.getpid)  # Lets the event arrive.
    with pytest.warns(xh.XhydroWarning, match="in 27 column-steps"):
        result = cases.run(store, cases.forcing(20), cases.Failing(), spinup=0)
    assert len(json.loads(result.attrs["warnings"])) == 1
    weather = cases.forcing(20)
    weather["precipitation"][5] = np.nan
    with pytest.raises(xh.InputError, match="'precipitation' is missing"):
        cases.run(None, weather.chunk(), spinup=0).compute()


def test_a_worker_that_does_not_see_the_folder_says_so(client, tmp_path):
    with pytest.raises(xh.StoreError, match="file system that all workers share"):
        client.submit(Location(tmp_path / "elsewhere").check_shared).result()


def test_workers_write_to_s3(client, s3):
    weather, options = cases.forcing(30), {**cases.OPTIONS, "spinup": 0}
    result = cases.run("s3://results/cluster.zarr", weather, storage_options=s3, **options)
    cases.assert_same_values(result.compute(), cases.at_once(cases.MODEL, weather, **options))


def test_blocks_of_routing_wait_for_no_task_that_the_cluster_holds_back(client, store, monkeypatch):
    cells, graphs, usual = 2100, [], Client.get

    def get(self, graph, keys, **options):
        graphs.append(graph)
        return usual(self, graph, keys, **options)

    arguments = (cases.MODEL, cases.basin(cells), cases.forcing(20, cells))
    with monkeypatch.context() as patch:
        patch.setattr(Client, "get", get)
        with Client(client.cluster):
            result = xh.run(*arguments, variables="discharge", store=store, chunks={"time": 10})
    tasks = [pair for graph in graphs if isinstance(graph, dict) for pair in graph.items()]
    blocks = [task for key, task in tasks if dask.utils.key_split(key) == "vectorize_route"]
    # Two blocks in each of two windows, which need their runoff alone.
    assert [len(task.dependencies) for task in blocks] == [1] * 4
    with dask.config.set(scheduler="threads"):
        xr.testing.assert_equal(result["discharge"], xh.run(*arguments, variables="discharge")["discharge"])
