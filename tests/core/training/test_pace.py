import itertools
from dataclasses import replace

import pytest
import torch
from tensors import REGISTRY

from stillroom._specimens import Specimen
from stillroom.core.config.settings import TrainSettings
from stillroom.core.training.checkpoints import load_checkpoint, save_checkpoint
from stillroom.core.training.loop import train
from stillroom.core.training.pace import Deadline, Pace, Work


def positions(machine, deadline, cpu_seconds=lambda step: 1, most_steps=5000):
    """Returns the positions that a training of 1,000 planned steps goes through."""
    found = []
    for step, position in enumerate(Pace(1000, most_steps, deadline).positions(10**6)):
        found.append(position)
        machine.work(cpu_seconds(step))
    return found


def job(deadline, recipe="alone", **train):
    """An epoch has 10 steps."""
    settings = TrainSettings(batch_size=16, **{"epochs": 4, "max_epochs": 100} | train)
    return Specimen(recipe, REGISTRY, count=160).job(train=settings, deadline=deadline)


def steps_of(trained):
    return sum(epoch["steps"] for epoch in trained.history)


@pytest.mark.parametrize("deadline", [None, Deadline(1050)])
def test_a_training_that_is_on_time_for_its_most_steps_takes_just_those(deadline, machine):
    assert positions(machine, deadline, most_steps=1000) == list(range(1000))


@pytest.mark.parametrize("seconds", [0.5, 2])
@pytest.mark.parametrize("changed_from", [0, 500])
def test_the_schedule_follows_the_time_on_a_machine_that_changes_its_speed(seconds, changed_from, machine):
    found = positions(machine, Deadline(1000), lambda step: seconds if step >= changed_from else 1)
    assert machine.seconds == pytest.approx(1000, abs=2)
    assert len(found) == pytest.approx(changed_from + (1000 - changed_from) / seconds, abs=2)
    strides = [later - earlier for earlier, later in itertools.pairwise(found)]
    assert strides[changed_from + 2 :] == pytest.approx([seconds] * len(strides[changed_from + 2 :]), rel=0.02)


def test_a_training_that_is_too_late_already_still_takes_a_tenth(machine):
    assert 100 <= len(positions(machine, Deadline(-5))) <= 110


@pytest.mark.parametrize(("cores", "end"), [(2, 400), (1, 375), (0.5, 250)])
def test_the_reserve_grows_with_the_load_and_the_rest_is_shared(cores, end, machine):
    machine.cores = cores
    positions(machine, Deadline(1000, Work(serial=150, parallel=100), share=0.5))
    assert machine.seconds == pytest.approx(end, abs=4)


def test_a_slow_first_step_does_not_count(machine):
    machine.take_for_each_step(lambda step: 0.5 if step else 10, for_a_validation=1)
    history = train(job(Deadline(30), keep="last")).history
    assert machine.seconds == pytest.approx(30, abs=1.5)
    assert history[0]["progress"] == pytest.approx(10 / 40, abs=0.04)


def test_a_pause_costs_no_training(machine):
    def step_seconds(step):
        machine.pause(300 if step == 15 else 0)
        return 1

    machine.take_for_each_step(step_seconds)
    assert steps_of(train(job(Deadline(45), max_epochs=4))) == 40


def test_stated_epochs_give_the_same_weights_whatever_the_time(machine):
    machine.take_for_each_step(lambda step: 1)
    stated = job(Deadline(5), {"base": "alone", "train": {"epochs": 4}})
    late, untimed = train(stated), train(job(None))
    assert steps_of(late) == 40
    torch.testing.assert_close(late.network.state_dict(), untimed.network.state_dict(), rtol=0, atol=0)


def test_a_resumed_training_goes_on_from_its_progress_for_the_time_that_it_had_left(machine, tmp_path):
    def stop(record):
        if record["epoch"] == 4:
            raise KeyboardInterrupt

    machine.take_for_each_step(lambda step: 1)
    with pytest.raises(KeyboardInterrupt):
        train(replace(job(Deadline(80)), folder=tmp_path), on_epoch=stop)
    resumed = train(replace(job(Deadline(machine.seconds + 80)), folder=tmp_path))
    assert steps_of(resumed) == pytest.approx(80, abs=3)
    assert [epoch["progress"] for epoch in resumed.history[:7]] == pytest.approx([n / 8 for n in range(1, 8)], abs=0.04)
    assert resumed.history[-1]["progress"] == 1


def test_validations_that_only_draw_the_curve_take_at_most_a_tenth_of_a_training_by_the_clock():
    timed = job(Deadline(100), epochs=12, keep="last", freeze=1)
    validations = sum(map(timed.validates_after, range(11)))
    assert validations * (19 + 128) <= 0.1 * 12 * 160
    assert sum(map(timed.with_settings(max_epochs=None).validates_after, range(11))) == 3


def test_slow_checkpoints_are_spaced_out_and_cost_few_steps(machine, tmp_path, monkeypatch):
    def slow_save(*arguments):
        machine.work(1)
        save_checkpoint(*arguments)

    monkeypatch.setattr("stillroom.core.training.loop.save_checkpoint", slow_save)
    machine.take_for_each_step(lambda step: 0.1)
    trained = train(replace(job(Deadline(12), keep="last"), folder=tmp_path))
    assert steps_of(trained) > 100
    assert len(load_checkpoint(tmp_path)["state"]["history"]) == len(trained.history)
