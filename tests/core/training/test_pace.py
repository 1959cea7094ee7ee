import itertools

import pytest

from stillroom.core.experiment.clock import Clock
from stillroom.core.training.pace import Pace


@pytest.fixture
def now(monkeypatch):
    seconds = [0.0]
    monkeypatch.setattr("time.time", lambda: seconds[0])
    return seconds


def taken(now, deadline, cost):
    pace, steps = Pace(1000, deadline), []
    for step in range(1000):
        if pace.takes(step):
            steps.append(step)
            now[0] += cost(step)
    return steps


def test_a_training_that_is_on_time_takes_every_step(now):
    assert taken(now, 1050, lambda step: 1) == list(range(1000))


@pytest.mark.parametrize("slow_from", [0, 500])
def test_a_machine_that_slows_down_ends_on_time_and_at_the_end_of_the_schedule(slow_from, now):
    steps = taken(now, 1050, lambda step: 2 if step >= slow_from else 1)
    assert now[0] == pytest.approx(1050, abs=10)
    assert steps[-1] >= 995
    assert max(later - step for step, later in itertools.pairwise(steps)) <= 4


def test_a_training_that_is_too_late_already_still_takes_a_tenth(now):
    assert 100 <= len(taken(now, -5, lambda step: 1)) <= 110


def test_the_trainings_share_what_the_teacher_overran_and_the_export_keeps_its_time(now):
    planned = {"start": 10, "teacher": 30, "baseline": 20, "search": 0, "distill": 20, "evaluate": 20}
    clock = Clock(100, planned, mark=0)
    clock.begin("teacher")
    now[0] = 50
    clock.begin("baseline")
    assert (clock.left, clock.deadline) == (40, 60)
    now[0] = 58
    clock.begin("distill")
    assert clock.deadline == 70
    last = Clock(100, planned | {"targets": 5}, {**clock.spent, "search": 0, "distill": 12}, mark=70, stage="evaluate")
    assert last.deadline == 85
    later = Clock(100, planned, clock.spent, mark=500)  # The teacher is cached now, but its time stays spent.
    later.begin("teacher")
    now[0] = 500
    later.begin("baseline")
    assert later.deadline == 510
