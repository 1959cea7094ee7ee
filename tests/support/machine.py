"""A machine on which time passes only as a test says."""

import itertools

from stillroom.core.timer import Timer
from stillroom.core.training.optimizers import Optimizers
from stillroom.core.training.validation import Validation


class Machine:
    def __init__(self, monkeypatch):
        self.seconds = self.cpu_seconds = 0.0
        self.cores = 1
        """What the process gets of the processor. Another program's load lowers it."""
        self._monkeypatch, self._learn, self._scores = monkeypatch, Optimizers.learn, Validation.scores
        self._timer = Timer(lambda: self.seconds, lambda: self.cpu_seconds)
        monkeypatch.setattr("stillroom.core.timer._running_timer", lambda: self._timer)

    def work(self, cpu_seconds):
        """The timer is read meanwhile, as its thread would do."""
        for _ in range(100):
            self.seconds += cpu_seconds / self.cores / 100
            self.cpu_seconds += cpu_seconds / 100
            self._timer.now()

    def pause(self, seconds):
        self.seconds += seconds

    def take_for_each_step(self, cpu_seconds, for_a_validation=0):
        """`cpu_seconds` is given the number of the training step, counted from now."""
        numbers = itertools.count()

        def learn(*arguments):
            self.work(cpu_seconds(next(numbers)))
            self._learn(*arguments)

        def scores(*arguments):
            self.work(for_a_validation)
            return self._scores(*arguments)

        self._monkeypatch.setattr(Optimizers, "learn", learn)
        self._monkeypatch.setattr(Validation, "scores", scores)
