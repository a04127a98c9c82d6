"""The order in which parallel sub-MIPs are taken."""

from concurrent.futures import Future
from types import SimpleNamespace

from pypsa_chp.commitment.lns.work_order import WorkOrder


def queued(order, name, work, *, done=True):
    sub_mip, future = SimpleNamespace(work=work), Future()
    if done:
        future.set_result(None)
    order.add(name, sub_mip, future)
    return sub_mip, future


def test_short_sub_mips_pass_a_long_one_as_they_would_on_two_threads():
    order = WorkOrder()
    for name, work in {"long": 5, "a": 2, "b": 2, "c": 2, "d": 0.5}.items():
        queued(order, name, work)
    taken = [order.take(lambda: False).neighbourhood for _ in range(5)]
    assert taken == ["a", "b", "long", "d", "c"]


def test_a_finished_sub_mip_waits_until_the_running_one_has_done_more_work():
    order, polls = WorkOrder(), []
    running, _ = queued(order, "running", 1, done=False)
    queued(order, "finished", 3)

    def working():
        polls.append(running.work)
        running.work += 1.5
        return False

    assert order.take(working).neighbourhood == "finished"
    assert polls == [1, 2.5]


def test_once_it_is_late_whatever_is_done_is_taken():
    order = WorkOrder()
    queued(order, "running", 1, done=False)
    queued(order, "finished", 3)
    assert order.take(lambda: True).neighbourhood == "finished"
    assert order.take(lambda: True) is None
