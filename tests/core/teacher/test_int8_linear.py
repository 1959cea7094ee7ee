from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import timm
import torch
from torch import nn

from stillroom._specimens import SIZE, cnn, wrapped
from stillroom.core import cores
from stillroom.core.compute.runtime import Runtime
from stillroom.core.contracts.task import Task
from stillroom.core.data.store import Split
from stillroom.core.teacher.int8_encoder import QuickKernels
from stillroom.core.teacher.int8_linear import Int8Linear, int8_layers
from stillroom.core.teacher.single_pass import ImageSource, SinglePass


def test_a_huge_token_spoils_neither_itself_nor_the_others():
    torch.manual_seed(0)
    layer, tokens = nn.Linear(256, 300), torch.randn(2, 200, 256) + 0.5
    tokens[0, 0] *= 1000
    tokens[0, 1] = 0
    wanted, found = layer(tokens).detach(), Int8Linear(layer)(tokens)
    assert ((found - wanted).norm(dim=2) / wanted.norm(dim=2)).max() < 0.03
    torch.testing.assert_close(Int8Linear(layer)(tokens[1:, :7]), found[1:, :7])


def test_a_network_of_convolutions_is_left_alone():
    assert int8_layers(cnn(3, 8, 2)) == {}


def test_a_transformers_outputs_move_little_and_it_is_left_as_it_was():
    torch.manual_seed(0)
    network = wrapped(timm.models.VisionTransformer(SIZE, 4, num_classes=3, embed_dim=256, depth=1, num_heads=4))
    split = Split(np.random.default_rng(0).integers(0, 255, (5, *SIZE, 3), np.uint8), np.zeros(5, int), "train")
    exact, rounded = (
        SinglePass(network, Runtime(torch.device("cpu"), None, int8), ImageSource(), Task()).outputs(split).embedding
        for int8 in (False, True)
    )
    assert 0 < (rounded - exact).norm() / exact.norm() < 0.05
    assert not any(isinstance(layer, Int8Linear) for layer in network.modules())


def test_threads_that_share_a_batch_give_what_one_does_and_leave_torchs_threads_alone():
    torch.manual_seed(0)
    network = wrapped(timm.models.VisionTransformer(SIZE, 4, num_classes=3, embed_dim=256, depth=2, num_heads=4))
    split = Split(np.random.default_rng(0).integers(0, 255, (37, *SIZE, 3), np.uint8), np.zeros(37, int), "train")
    single, found = SinglePass(network, Runtime(torch.device("cpu"), None, True), ImageSource(), Task()), []
    for threads in (1, 3):
        with cores.shared(threads):
            found.append(single.outputs(split).embedding)
            with ThreadPoolExecutor(1) as pool:
                assert torch.get_num_threads() == pool.submit(torch.get_num_threads).result() == threads
    torch.testing.assert_close(*found, rtol=0, atol=0.02)


@pytest.mark.parametrize(
    "options", [{}, {"scale": 0.03}, {"is_causal": True}, {"attn_mask": torch.eye(7, dtype=torch.bool)}]
)
def test_the_quick_attention_is_torchs(options):
    inputs = torch.randn(3, 2, 4, 7, 16, generator=torch.Generator().manual_seed(0))
    with QuickKernels():
        found = nn.functional.scaled_dot_product_attention(*inputs, **options)
    torch.testing.assert_close(found, nn.functional.scaled_dot_product_attention(*inputs, **options))
