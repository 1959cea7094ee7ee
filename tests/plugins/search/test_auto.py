"""The default strategy against made-up losses, whose true means and noise are known."""

import re
import zlib

import numpy as np
import pytest
from networks import experiment_of
from tensors import REGISTRY

from stillroom._specimens import Specimen
from stillroom.core.contracts.significance import lead
from stillroom.core.search.driver import make_strategy, run_search
from stillroom.plugin import TrialResult

IMAGES = 400


def search(mean_loss, budget=2, noise=0.5, teachers=(1,), recipe=None, seed=0, **settings):
    """Images differ a great deal in difficulty, and each trial adds noise of its own."""
    difficulty = np.random.default_rng(0).normal(0, 3, IMAGES)

    def result(trial):
        generator = np.random.default_rng([seed, zlib.crc32(f"{trial.recipe.to_yaml()} {trial.epochs}".encode())])
        losses = mean_loss(trial) + difficulty - difficulty.mean() + generator.normal(0, noise, IMAGES)
        figures = {"val_top1": 100 - 10 * losses.mean(), "val_loss": losses.mean()}
        return TrialResult(trial, None, figures, image_losses=losses.tolist())

    specimen = Specimen(recipe or "alone", REGISTRY, count=1280, epochs=30, teacher_weights=teachers)
    experiment = experiment_of(specimen, recipe=recipe, search={"budget": budget}, **settings)
    choice, entries = run_search(make_strategy(experiment.search), lambda trials: list(map(result, trials)))
    return choice, [entry.result.trial for entry in entries if not entry.result.rejection], entries


def test_a_lead_is_the_paired_t_statistic():
    generator = np.random.default_rng(0)
    other = generator.normal(2, 3, 50)
    own = other - generator.normal(0.4, 1, 50)
    gaps = other - own
    assert lead(own, other) == pytest.approx(gaps.mean() / gaps.std(ddof=1) * 50**0.5, rel=0.01)
    assert lead([1e-5] * 9, [1e-4] * 9) < 0.1


def test_noise_alone_seldom_moves_it_and_it_says_so():
    choices = [search(lambda trial: 3, seed=seed)[0] for seed in range(10)]
    stayed = [choice for choice in choices if choice.recipe.name == "standard"]
    assert len(stayed) >= 9
    assert all("no evidence" in choice.reason for choice in stayed)


def test_trials_grow_longer_only_when_short_ones_show_nothing():
    _, blind, _ = search(lambda trial: 3, budget=4, noise=0)
    _, sighted, _ = search(lambda trial: 3 + (trial.recipe.name != "standard"), budget=4, noise=0)
    assert {trial.epochs for trial in sighted if trial.group != "final"} == {3}
    assert max(trial.epochs for trial in blind if trial.group != "final") >= 6
    assert len(blind) < len(sighted)


def test_gains_of_different_changes_add_up_under_a_true_name():
    def loss(trial):
        return 3 - 0.3 * (trial.recipe.train.get("lr") == 0.16) - 0.3 * ("no-maps" in trial.recipe.name)

    choice, _, _ = search(loss)
    assert choice.recipe.name == "standard-no-maps, twice the rate"
    assert choice.recipe.train == {"optimizer": "muon", "lr": 0.16, "batch_size": 32}
    assert choice.reason.startswith('The search chose "standard-no-maps, twice the rate" instead of "standard"')
    new, old = map(float, re.findall(r"([\d.]+)%", choice.reason))
    assert (new, old) == pytest.approx((76, 70), abs=1)  # 100 - 10 * loss.


def test_what_wins_only_short_trials_is_turned_down():
    choice, trials, _ = search(lambda trial: 3 + (trial.recipe.train.get("lr") == 0.16) * (trial.epochs - 5) / 5)
    assert "standard, twice the rate" in [trial.recipe.name for trial in trials if trial.group == "final"]
    assert choice.recipe.name == "standard"


def test_augmentation_is_judged_in_the_long_trials():
    choice, trials, _ = search(lambda trial: 3 - 0.4 * trial.recipe.augment.trivial_augment)
    assert {trial.group for trial in trials if trial.recipe.augment.trivial_augment} == {"final"}
    assert choice.recipe.name == "standard, TrivialAugment"


def test_what_the_user_set_is_kept():
    stated = {"train": {"epochs": 30, "lr": 0.01, "batch_size": 20}, "data": {"augment": ["flip"]}}
    _, trials, _ = search(lambda trial: len(trial.recipe.name) % 5, budget=10, **stated)
    assert len(trials) > 10
    assert not any({"lr", "optimizer", "batch_size"} & trial.recipe.train.keys() for trial in trials)
    assert {trial.recipe.augment for trial in trials} == {None}


def test_a_large_budget_reaches_every_change_the_papers_and_the_distillers():
    choice, trials, entries = search(lambda trial: 3 + (trial.recipe.name != "standard"), budget=10)
    names = " | ".join(trial.recipe.name for trial in trials)
    assert all(word in names for word in ("AdamW", "SGD", "batch 64", "crd", "semckd", "modreduce", "standard + "))
    too_large = [e.result.trial.recipe.name for e in entries if (e.result.rejection or "").startswith("Too large. Its")]
    assert too_large == ["simkd", "gendd"]
    assert choice.counts


def test_without_a_teacher_it_tries_only_what_needs_none():
    _, trials, _ = search(lambda trial: 3 + (trial.recipe.name != "label-smoothing"), budget=4, teachers=())
    assert {"alone", "label-smoothing", "teacher-free", "mutual"} <= {trial.recipe.name for trial in trials}
    assert not any(trial.recipe.needs_teacher(REGISTRY) for trial in trials)
