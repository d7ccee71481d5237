import os
import signal
import time
from functools import partial

import dask
import psutil
import pytest

from snfp.flows.cluster.dask_runner import meanwhile, open_runner
from snfp.flows.cluster.worker import Isolated
from snfp_core.errors import InputError, SnfpError
from tests.flows.support import wait_for

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def runner():
    """With Dask as impatient with a restarting worker as it is on a machine that is busy."""
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "10ms"}), open_runner(2) as runner:
        yield runner


def test_no_cluster_starts_until_a_task_needs_it():
    before = psutil.Process().children()
    with open_runner(2) as runner:
        assert list(runner.map(abs, [])) == []
        assert list(runner.track("ab", "letters")) == ["a", "b"]
        assert psutil.Process().children() == before


def test_results_come_in_order_from_both_workers(runner):
    def slow_then_fast(item):
        time.sleep(0.3 if item == 0 else 0.001)
        return item, os.getpid()

    items, processes = zip(*runner.map(slow_then_fast, range(300), "uneven"), strict=True)
    assert list(items) == list(range(300))
    assert len(set(processes) - {os.getpid()}) == 2


def test_items_that_look_like_dask_tasks_stay_data(runner):
    items = [(len, "abc"), [1, (abs, -1)], {"key": None}]
    assert list(runner.map(lambda item: item, items)) == items


def test_workers_are_held_to_one_thread(runner):
    def threads(_):
        import numba
        import polars

        return polars.thread_pool_size(), numba.config.NUMBA_NUM_THREADS, os.environ["OPENBLAS_NUM_THREADS"]

    assert list(runner.map(threads, [0])) == [(1, 1, "1")]


def test_a_large_function_is_unpickled_once_for_each_worker(runner, tmp_path):
    class Noted:
        def __init__(self):
            self.ballast = bytes(1_000_000)

        def __setstate__(self, state):
            (tmp_path / os.urandom(8).hex()).touch()

    function = partial(lambda _, item: time.sleep(0.005) or -item, Noted())
    assert list(runner.map(function, range(200), "large")) == [-item for item in range(200)]
    assert len(list(tmp_path.iterdir())) <= 2


def test_interleaved_maps_keep_their_own_functions(runner):
    ballast = bytes(200_000)
    plus = runner.map(lambda item: item + len(ballast), range(400), "plus")
    minus = runner.map(lambda item: item - len(ballast), range(400), "minus")
    assert list(zip(plus, minus, strict=True)) == [(item + 200_000, item - 200_000) for item in range(400)]


def test_a_slow_reader_holds_back_the_workers(runner, tmp_path):
    def large_result(item):
        (tmp_path / str(item)).touch()
        return bytes(3_000_000)

    outputs = runner.map(large_result, range(200), "held back")
    next(outputs)
    time.sleep(0.5)
    assert len(list(tmp_path.iterdir())) <= 12
    outputs.close()


def test_the_first_error_passes_through_quietly(runner, capfd):
    def picky(item):
        if item >= 7:
            raise InputError(f"row {item} is bad")
        return item

    seen = []
    with pytest.raises(InputError, match=r"^row 7 is bad$"):
        seen.extend(runner.map(picky, range(50), "picky"))
    assert seen == list(range(7))
    assert capfd.readouterr() == ("", "")


def test_a_bug_keeps_the_traceback_of_the_worker(runner):
    def divide(item):
        return 1 / item

    with pytest.raises(ZeroDivisionError) as caught:
        list(runner.map(divide, [1, 0]))
    assert "in divide" in caught.value.__notes__[0]


def test_a_dead_worker_costs_only_its_task(runner, tmp_path):
    def fatal_once(item, ballast=bytes(200_000)):
        if item == 20 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(0.01)
        return item

    assert list(runner.map(fatal_once, range(200), "fatal")) == list(range(200))
    assert (tmp_path / "died").exists()


def test_a_task_that_kills_every_worker_is_explained(runner):
    with pytest.raises(SnfpError, match="lack of memory"):
        list(runner.map(lambda item: os.kill(os.getpid(), signal.SIGKILL), [0]))


def test_an_isolated_item_that_kills_its_workers_costs_only_itself(runner):
    def fatal(item):
        return os.kill(os.getpid(), signal.SIGKILL) if item == 12 else item

    outputs = list(runner.map(Isolated(fatal, lambda item, error: f"{item}: {error}"), range(30)))
    assert outputs.pop(12).startswith("12: Several Dask workers") and outputs == [*range(12), *range(13, 30)]


def test_chores_are_done_while_a_task_runs_and_only_where_they_are_offered(runner, tmp_path):
    chores = [(tmp_path / "done").touch]
    list(runner.map(time.sleep, [0.2]))
    with meanwhile(runner, chores):
        assert not (tmp_path / "done").exists()
        assert list(runner.map(lambda path: wait_for(path.exists, seconds=20), [tmp_path / "done"])) == [True]
    assert chores == runner.chores == []
