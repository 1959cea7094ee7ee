import logging

import pytest
import torch
from torch.nn import functional as F

from stillroom import StillroomError
from stillroom.core.compute import devices
from stillroom.core.compute.pooling import pooled_by_products
from stillroom.core.config.settings import RuntimeSettings
from stillroom.core.data.transfer import sent
from stillroom.core.teacher.backends import allowed_backends


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine on which CUDA cannot start")
def test_a_gpu_that_is_counted_but_cannot_start(monkeypatch, caplog):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(logging.getLogger("stillroom"), "propagate", True)
    devices._starts.cache_clear()
    assert devices.choose_device("auto").type != "cuda"
    assert any(word in caplog.text for word in ("driver", "CUDA", "GPU"))
    with pytest.raises(StillroomError, match="cannot start"):
        devices.choose_device("cuda")


def test_torch_still_tells_the_features_of_the_cpu():
    """A renamed key would silently turn bf16 and int8 off."""
    if hasattr(torch.cpu, "get_capabilities"):
        known = torch.cpu.get_capabilities()
        assert known["architecture"] != "x86_64" or {*devices._OLD_PROBES, "avx_vnni"} <= known.keys()
    else:
        assert all(hasattr(torch.cpu, name) for name in devices._OLD_PROBES.values())


@pytest.mark.parametrize("size", [(3, 3), (4, 2), (1, 6)])
def test_the_pooling_for_mps_is_adaptive_pooling(size):
    maps = torch.randn(2, 3, 5, 7)
    torch.testing.assert_close(pooled_by_products(maps, size), F.adaptive_avg_pool2d(maps, size))


@pytest.mark.parametrize(("kind", "expected"), [("mps", False), ("cuda", True)])
def test_only_cuda_copies_without_waiting(kind, expected, monkeypatch):
    monkeypatch.setattr(torch.Tensor, "to", lambda self, device, non_blocking: non_blocking)
    assert sent(torch.ones(2).numpy(), torch.device(kind)) is expected


@pytest.mark.parametrize("feature", ["avx_vnni", "avx512_vnni", "avx2"])
def test_either_kind_of_vnni_gives_int8_at_full_width(feature, monkeypatch):
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: {feature: True}, raising=False)
    monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: "AVX2")
    assert devices.int8_sums_saturate() == (feature == "avx2")
    assert ("int8" in allowed_backends(RuntimeSettings(device="cpu"))) == (feature != "avx2")
