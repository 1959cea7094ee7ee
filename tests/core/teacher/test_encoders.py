import pytest

from stillroom._specimens import images
from stillroom.core.config.model_settings import TeacherSettings
from stillroom.core.data.tensors import dataset_data
from stillroom.core.teacher.encoders import chosen_teacher

DINO = "transformers:facebook/dinov2-small"


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"model": "dinov2"}, (DINO, True, "head")),
        ({"model": "facebook/dinov2-small", "pretrained": False, "finetune": False}, (DINO, True, "head")),
        ({"model": DINO}, (DINO, True, "head")),
        ({"model": DINO, "train": {"epochs": 1}}, (DINO, True, True)),
        ({"model": DINO, "finetune": False}, (DINO, True, False)),
        ({"model": DINO, "pretrained": False}, (DINO, False, False)),
        ({"model": "timm/resnet18.a1_in1k"}, ("timm:resnet18.a1_in1k", True, "head")),
        ({"model": "timm:hf-hub:timm/resnet18.a1_in1k"}, ("timm:hf-hub:timm/resnet18.a1_in1k", True, "head")),
        ({"model": "timm:resnet18"}, ("timm:resnet18", False, False)),
        ({"model": "transformers:vit"}, ("transformers:vit", False, False)),
    ],
)
def test_a_hub_name_means_its_published_weights(given, expected, registry):
    data = dataset_data(images(12, 2), None, 0.3, 0, registry)
    chosen = chosen_teacher(TeacherSettings(**given), data, registry, "teacher")
    assert (chosen.model, chosen.pretrained, chosen.finetune) == expected
