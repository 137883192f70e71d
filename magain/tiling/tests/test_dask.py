"""A real cluster of worker processes, on the loopback address."""

import os
import signal

import numpy as np
import pytest
from astropy.io import fits

from magain import InputError, MagainError, MCSDeconvolver, MCSResult
from magain.cli import main
from magain.parallel.tests.test_workers import assert_nights_as_serially
from magain.parallel.workers import parse_workers
from magain.tests.scenes import PSF, as_frame, draw, measured

distributed = pytest.importorskip("distributed")

STARS = np.array([[x, y + x / 20, 5e3] for x in (12.3, 39.6, 66.1) for y in (11.2, 40.7, 65.4)])
IMAGE = draw(STARS, (80, 80))


def local_cluster(workers, **options):
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        **options,
    )


@pytest.fixture(scope="module")
def client():
    with (
        local_cluster(2, processes=True) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def assert_same(result, expected):
    assert len(result.catalog) == len(STARS)
    assert result.notes == expected.notes
    np.testing.assert_array_equal(result.catalog["flags"], expected.catalog["flags"])
    np.testing.assert_allclose(measured(result.catalog), measured(expected.catalog), rtol=1e-6)
    np.testing.assert_allclose(result.background.data, expected.background.data, rtol=1e-6)


def test_tasks_run_in_other_processes(client):
    workers = parse_workers(client)
    assert workers.count == 2
    processes = set(dict(workers.run(lambda _: os.getpid(), range(4))).values())
    assert processes <= set(client.run(os.getpid).values()) - {os.getpid()}


@pytest.mark.slow
def test_measured_psfs_are_the_local_ones(client):
    assert_nights_as_serially(client)


def test_command_gives_the_local_result(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fits.writeto("image.fits", IMAGE)
    fits.writeto("psf.fits", PSF(*np.mgrid[-10:11, -10:11]))
    command = ["deconvolve", "image.fits", "--psf", "psf.fits", "--tile-size", "40"]
    assert main([*command, "-o", "local", "--workers", "1"]) == 0
    with distributed.get_task_stream(client) as tasks:
        assert main([*command, "-o", "cluster", "--scheduler", client.scheduler.address]) == 0
    assert len(tasks.data) >= 4
    assert_same(MCSResult.read("cluster/result.fits"), MCSResult.read("local/result.fits"))


def test_a_closed_client_is_refused(client):
    with distributed.Client(client.scheduler.address, set_as_default=False) as other:
        pass
    with pytest.raises(InputError, match="closed"):
        parse_workers(other)


@pytest.mark.slow
def test_a_cluster_that_goes_away(tmp_path):
    def close_the_cluster(_, stage):
        if stage.startswith("2 of"):
            cluster.close()

    deconvolve, frame = MCSDeconvolver(PSF), as_frame(IMAGE)
    how = {"tile_size": 27, "checkpoint": tmp_path}
    with (
        local_cluster(1, processes=False, protocol="tcp") as cluster,
        distributed.Client(cluster.scheduler_address, timeout=5, set_as_default=False) as client,
        pytest.raises(MagainError, match="cluster has gone away"),
    ):
        deconvolve(frame, workers=client, progress=close_the_cluster, **how)
    assert 2 <= len(list(tmp_path.glob("*tile-*"))) < 9
    assert_same(deconvolve(frame, workers=1, **how), deconvolve(frame, tile_size=27, workers=1))


@pytest.mark.slow
def test_a_killed_worker_changes_nothing(client):
    processes, killed = client.run(os.getpid), []

    def kill_a_busy_worker(_, stage):
        if stage.startswith("1 of") and not killed:
            busy = [address for address, tasks in client.processing().items() if tasks]
            killed.append(busy[0])
            os.kill(processes[busy[0]], getattr(signal, "SIGKILL", signal.SIGTERM))

    deconvolve, frame = MCSDeconvolver(PSF), as_frame(IMAGE)
    result = deconvolve(frame, tile_size=27, workers=client, progress=kill_a_busy_worker)
    assert killed[0] not in client.nthreads()
    assert_same(result, deconvolve(frame, tile_size=27, workers=1))
