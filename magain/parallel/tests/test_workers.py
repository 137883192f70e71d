import os
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from itertools import count
from operator import call

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from magain import (
    InputError,
    MagainWarning,
    MCSDeconvolver,
    MCSPSFBuilder,
    MultiFrameMCSDeconvolver,
)
from magain.exceptions import warn_user
from magain.parallel import processes
from magain.parallel.frame_work import run_in_order, run_one
from magain.parallel.workers import Workers, parse_workers, stop_if_abandoned
from magain.solver.inference.fit import Fit
from magain.tests.scenes import PSF, as_frame, as_table, draw, measured

STARS = np.array([[x, y + x / 9, 4e3 + 50 * x] for x in (10.3, 27.6, 45.1) for y in (10.2, 29.7)])


def fit_nights(workers):
    """Fit frames whose PSFs have to be measured; return the result and the warnings."""
    frames = [as_frame(draw(STARS, (46, 56), seed=seed)) for seed in range(3)]
    frames[2:2] = [None, as_frame(np.zeros((46, 56)))]
    with pytest.warns(MagainWarning) as caught:
        result = MultiFrameMCSDeconvolver()(
            frames, sources=as_table(STARS), background="flat", workers=workers
        )
    return result, [str(each.message) for each in caught]


@cache
def serial_nights():
    return fit_nights(1)


def assert_nights_as_serially(workers):
    (result, said), (expected, expected_said) = fit_nights(workers), serial_nights()
    assert said == expected_said
    assert result.notes == expected.notes
    assert list(result.frames["note"]) == list(expected.frames["note"])
    assert "measured from 6 stars" in result.frames["note"][4]
    np.testing.assert_allclose(measured(result.catalog), measured(expected.catalog), rtol=1e-6)


@pytest.mark.parametrize("workers", [0, -1, 1.5, True, "all"])
def test_bad_workers_are_refused(workers):
    with pytest.raises(InputError, match="workers must be"):
        parse_workers(workers)


@pytest.mark.parametrize("workers", [1, 3])
def test_a_failure_is_returned_among_the_results(workers):
    outcomes = dict(parse_workers(workers).run(lambda n: 6 // n, [3, 0, 2, 1]))
    assert isinstance(outcomes.pop(1), ZeroDivisionError)
    assert outcomes == {0: 2, 2: 3, 3: 6}


def test_one_worker_is_the_calling_thread():
    ((_, thread),) = parse_workers(1).run(lambda _: threading.current_thread(), [0])
    assert thread is threading.current_thread()


def test_threads_work_at_once():
    meeting = threading.Barrier(3, timeout=30)
    assert set(dict(parse_workers(3).run(lambda _: meeting.wait(), range(3))).values()) == {0, 1, 2}


@pytest.fixture
def in_a_long_run(monkeypatch):
    """Two workers, whose next task goes to a process."""
    monkeypatch.setattr(processes, "_LONG_RUN", 0)
    workers = Workers(2)
    assert dict(workers.run(call, [os.getpid])) == {0: os.getpid()}
    return workers


def test_a_process_serves_many_runs_and_its_failure_is_repeated_here(in_a_long_run):
    def outcome(task):
        return dict(in_a_long_run.run(call, [task]))[0]

    assert os.getpid() != outcome(os.getpid) == outcome(os.getpid)
    assert isinstance(outcome(partial(divmod, 1, 0)), ZeroDivisionError)
    assert outcome(os.getpid) == os.getpid()


def test_stopping_ends_a_busy_process(in_a_long_run):
    def tasks():
        yield partial(time.sleep, 60)
        while not in_a_long_run._processes._busy:
            time.sleep(0.01)
        yield os.getpid

    start, outcomes = time.monotonic(), in_a_long_run.run(call, tasks())
    assert next(outcomes) == (1, os.getpid())
    outcomes.close()
    assert time.monotonic() - start < 30


def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import operator, os\n"
        "from magain.parallel import processes, workers\n"
        "processes._LONG_RUN, two = 0, workers.Workers(2)\n"
        "print(len({next(two.run(operator.call, [os.getpid]))[1] for _ in range(2)}))"
    )
    assert subprocess.check_output([sys.executable, script], text=True).split() == ["2"]


def test_stopping_cancels_tasks_and_leaves_the_executor_running():
    tasks, begun, release = count(), [], threading.Event()

    def work(n):
        begun.append(n)
        return n == 0 or release.wait(30)

    with ThreadPoolExecutor(2) as executor:
        outcomes = parse_workers(executor).run(work, tasks)
        assert next(outcomes) == (0, True)
        outcomes.close()
        release.set()
        assert executor.submit(abs, -1).result() == 1
    assert next(tasks) == 4
    assert 3 not in begun
    with pytest.raises(InputError, match="takes no more work"):
        next(parse_workers(executor).run(abs, [1]))


def test_a_running_task_learns_that_it_was_abandoned():
    begun, finished = threading.Event(), []

    def work(n):
        if n == 0:
            return begun.wait(30)
        begun.set()
        for _ in range(3000):
            stop_if_abandoned()
            threading.Event().wait(0.01)
        return finished.append(n)

    outcomes = parse_workers(2).run(work, range(2))
    assert next(outcomes) == (0, True)
    outcomes.close()
    assert not finished


@pytest.mark.parametrize("workers", [1, 2])
def test_frames_warn_and_fail_in_order(workers):
    def fit(n, threads, progress):
        return threads + 0 // (5 - n)

    def steps(n):
        warn_user(f"before {n}")
        threads = yield partial(fit, n)
        warn_user(f"after {n}")
        return n, threads

    results = run_in_order(map(steps, count()), parse_workers(workers), 1, lambda _: None)
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert [next(results) for _ in range(5)] == [(n, 1) for n in range(5)]
        with pytest.raises(ZeroDivisionError):
            next(results)
    expected = [f"{when} {n}" for n in range(6) for when in ("before", "after")]
    assert [str(each.message) for each in caught] == expected[:-1]


def test_a_lone_frames_fit_goes_to_the_executor():
    def steps():
        return (yield lambda **_: threading.current_thread().name)

    with ThreadPoolExecutor(1, "theirs") as pool:
        assert run_one(steps(), parse_workers(pool)).startswith("theirs")


def test_measured_psfs_do_not_depend_on_the_workers():
    assert_nights_as_serially(2)


def test_frames_with_nothing_to_register_by_warn():
    frames = [as_frame(draw([], seed=seed)) for seed in range(2)]
    with pytest.warns(MagainWarning, match="taken to be aligned"):
        MultiFrameMCSDeconvolver(PSF)(frames, sources=as_table([[9, 9]]), background="flat")


def test_blas_has_one_thread_while_workers_run():
    def blas_threads(_):
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before = blas_threads(None)
        assert [each for _, each in Workers(2).run(blas_threads, range(2))] == [{1}, {1}]
        assert blas_threads(None) == before


@pytest.mark.parametrize("run", [MCSDeconvolver(PSF), MCSPSFBuilder()], ids=["fit", "psf"])
def test_blas_has_one_thread_in_a_single_fit(run, monkeypatch):
    seen, step = set(), Fit.step

    def watched(*arguments):
        seen.update(each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas")
        return step(*arguments)

    monkeypatch.setattr(Fit, "step", watched)
    with threadpool_limits(2, "blas"):
        run(as_frame(draw(STARS, (46, 56))))
    assert seen == {1}
