import threading

import numpy as np
import pytest
import torch

from stillroom.core.contracts.augment_settings import AugmentSettings
from stillroom.core.data.augment import Augmenter
from stillroom.core.training.batches import ahead


def test_the_next_batch_is_fetched_during_the_step_and_its_error_is_raised_in_turn():
    begun = [threading.Event() for _ in range(3)]

    def fetch(step):
        begun[step].set()
        return 10 // (2 - step)

    fetched = ahead(fetch, range(3))
    for step, expected in enumerate([5, 10]):
        assert next(fetched) == expected
        assert begun[step + 1].wait(10)
    with pytest.raises(ZeroDivisionError):
        next(fetched)


def test_the_host_only_copies_pixels():
    images, settings = np.arange(8 * 48, dtype=np.uint8).reshape(8, 4, 4, 3), AugmentSettings(crop=0.3, cutmix=1)
    views = Augmenter(images, 8, settings, 0, torch.device("meta"))
    fetched = views.fetch(0, np.array([5, 1]))
    rendered = views.render(fetched)
    assert rendered.images.is_meta
    for pixels, chosen in zip(fetched.pixels, (rendered.indices, rendered.partners), strict=True):
        np.testing.assert_array_equal(pixels, images[chosen])
