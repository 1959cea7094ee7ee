import pytest

from stillroom.core import timer


def test_a_pause_does_not_count_but_waiting_for_a_busy_core_does(machine):
    watch = timer.Stopwatch()
    machine.pause(300)
    assert watch.seconds() == 0
    machine.cores = 0.25
    machine.work(10)
    assert (watch.seconds(), watch.cores()) == pytest.approx((40, 0.25))


def test_a_long_call_that_keeps_the_processor_busy_is_no_pause(machine):
    watch = timer.Stopwatch()
    machine.seconds = machine.cpu_seconds = 20
    assert watch.seconds() == 20


def test_of_a_download_only_the_work_counts(machine):
    watch, machine.cores = timer.Stopwatch(), 0.1
    with timer.downloading():
        machine.work(2)
    assert (machine.seconds, watch.seconds()) == pytest.approx((20, 2))
