import numpy as np
import pytest
import torch
from networks import REGISTRY, assembled, reloaded
from PIL import Image

from stillroom import StillroomError
from stillroom.core.config.model_settings import ModelSettings
from stillroom.core.files import write_text
from stillroom.core.models.architecture import published_version
from stillroom.core.models.loaders.metadata import described

transformers = pytest.importorskip("transformers")

TINY = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 2, "num_attention_heads": 2}
VISION = TINY | {"image_size": 32, "patch_size": 8}
LABELS = {"id2label": {0: "cat, Felis catus", 1: "Ant", 2: "dog", 3: "bee"}}
SQUARE = {"height": 32, "width": 32}


def vit():
    model = transformers.ViTForImageClassification(transformers.ViTConfig(**VISION, **LABELS))
    return model, transformers.ViTImageProcessor(size=SQUARE, image_mean=[0.1, 0.2, 0.3], image_std=[0.5, 0.1, 0.2])


def mobilevit():
    """It takes BGR."""
    sizes = {"hidden_sizes": [8, 8, 8], "neck_hidden_sizes": [8] * 7, "initializer_range": 0.3}
    model = transformers.MobileViTForImageClassification(transformers.MobileViTConfig(**sizes, **LABELS))
    return model, transformers.MobileViTImageProcessor(size={"shortest_edge": 32}, crop_size=SQUARE)


@pytest.mark.parametrize("make", [vit, mobilevit])
def test_a_saved_folder_teaches_with_its_own_names_and_preprocessing(make, tmp_path):
    torch.manual_seed(0)
    model, processor = make()
    for part in (model, processor):
        part.save_pretrained(tmp_path / "given")
    pixels = np.random.default_rng(0).integers(256, size=(32, 32, 3), dtype=np.uint8) // np.uint8([1, 2, 8])
    expected = model.eval()(**processor(Image.fromarray(pixels), return_tensors="pt")).logits[:, [1, 3, 0]]
    network = assembled(weights=tmp_path / "given", side=8)
    with network.tapped(range(4)):
        found = network(torch.from_numpy(pixels).permute(2, 0, 1)[None] / 255)
    torch.testing.assert_close(found.logits, expected)
    assert found.embedding.shape == (1, 8)
    assert len(found.maps) >= 2
    assert not network.info.guessed
    reloaded(network, tmp_path / "saved")
    assert str(tmp_path) not in (tmp_path / "saved/model.json").read_text()
    loaded = described(type(model).from_pretrained(tmp_path / "given"))
    assert loaded.mean + loaded.std == pytest.approx(network.spec.mean + network.spec.std, abs=1e-5)


def test_a_folder_without_its_processor_is_doubted(tmp_path):
    vit()[0].save_pretrained(tmp_path)
    assert "has no image processor" in assembled(weights=tmp_path).info.warnings[0]


@pytest.mark.parametrize(
    "make",
    [
        lambda: transformers.Dinov2Model(transformers.Dinov2Config(**VISION)),
        lambda: transformers.ViTModel(transformers.ViTConfig(**VISION), add_pooling_layer=False),
        lambda: transformers.CLIPModel(transformers.CLIPConfig(vision_config=VISION, text_config=TINY)),
    ],
)
def test_a_backbone_gets_a_head_if_it_is_fine_tuned(make, tmp_path):
    (model := make().eval()).save_pretrained(tmp_path / "given")
    network = assembled(True, weights=tmp_path / "given", finetune=True)
    theirs = getattr(model, "vision_model", model)(network.preprocess(network.probe()))
    with network.tapped():
        embedding = network(network.probe()).embedding
    torch.testing.assert_close(embedding, theirs.get("pooler_output", theirs.last_hidden_state.mean(1)))
    assert len(network.shapes.maps) == 2
    reloaded(network, tmp_path / "saved")
    with pytest.raises(StillroomError, match=r"backbone with no classifier.*teacher\.finetune"):
        assembled(weights=tmp_path / "given")


def test_one_revision_gives_the_classes_the_weights_and_the_mean(tmp_path, monkeypatch):
    """The hub's cache holds two commits of a repository, and nothing is downloaded."""
    repository, commits = tmp_path / "models--someone--net", {"main": "a" * 40, "old": "b" * 40}
    for number, (revision, commit) in enumerate(commits.items(), 1):
        names = {place: f"{revision} {place}" for place in range(3)}
        config = transformers.ResNetConfig(embedding_size=8, hidden_sizes=[8], depths=[1], id2label=names)
        model = transformers.ResNetForImageClassification(config)
        torch.nn.init.constant_(model.classifier[1].bias, number)
        model.save_pretrained(repository / "snapshots" / commit)
        transformers.ViTImageProcessor(image_mean=[number / 4] * 3).save_pretrained(repository / "snapshots" / commit)
        write_text(repository / "refs" / revision, commit)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    settings = {"model": "transformers:someone/net", "pretrained": True, "options": {"revision": "old"}}
    network = assembled(names=(), **settings)
    assert (network.info.names[0], network.classifier.bias[0], network.spec.mean[0]) == ("old 0", 2, 0.5)
    assert network.info.options["revision"] == published_version(ModelSettings(**settings), REGISTRY) == commits["old"]


@pytest.mark.parametrize(("stated", "taken"), [(16, 16), (46, 48)])
def test_another_size_is_rounded_to_the_patch_and_its_positions_are_interpolated(stated, taken, tmp_path):
    (model := vit()[0].eval()).save_pretrained(tmp_path / "given")
    network = assembled(weights=tmp_path / "given", size=stated)
    expected = model(network.preprocess(network.probe()), interpolate_pos_encoding=True).logits[:, [1, 3, 0]]
    torch.testing.assert_close(network(network.probe()).logits, expected)
    assert network.shapes.maps[-1][1:] == (taken // 8, taken // 8)
    assert reloaded(network, tmp_path / "saved").spec.size == (taken, taken)


@pytest.mark.parametrize("has_weights", [False, True])
def test_a_timm_transformer_takes_another_size(has_weights, tmp_path):
    tiny = {"model": "timm:vit_small_patch14_dinov2", "options": {"embed_dim": 12, "depth": 2}}
    if has_weights:
        torch.save(assembled(True, **tiny).module.state_dict(), tmp_path / "own.pth")
    network = assembled(not has_weights, **tiny, size=64, weights=tmp_path / "own.pth" if has_weights else None)
    assert (network.spec.size, network.shapes.maps[-1][1:]) == ((70, 70), (5, 5))
    reloaded(network, tmp_path / "saved")


@pytest.mark.parametrize("kind", ["CLIP", "Siglip"])
def test_names_give_the_models_own_zero_shot_logits(kind, tmp_path, monkeypatch):
    from tokenizers import Tokenizer, models, pre_tokenizers

    monkeypatch.setattr("stillroom.plugins.models.text_towers.native_half", lambda device: None)
    torch.manual_seed(0)
    words = Tokenizer(models.WordLevel({"pad": 0, "ant": 1, "bee": 3, "end": 4}, "pad"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=words, pad_token="pad")
    text = TINY | {"vocab_size": 5, "max_position_embeddings": 4, "eos_token_id": 4, "bos_token_id": 2}
    config = getattr(transformers, f"{kind}Config")(vision_config=VISION, text_config=text)
    model = getattr(transformers, f"{kind}Model")(config).eval()
    for part in (model, tokenizer):
        part.save_pretrained(tmp_path)
    network, texts = assembled(True, weights=tmp_path, finetune="head"), ["ant end", "bee bee end"]
    image = network.probe()[:1]
    embedding = network.features(image).embedding.detach()
    weight = network.info.read_names([texts[:1], [], texts[1:]], embedding)
    tokens = tokenizer(texts, padding="max_length", max_length=4, return_tensors="pt")["input_ids"]
    expected = model(tokens, network.preprocess(image)).logits_per_image - getattr(model, "logit_bias", 0)
    torch.testing.assert_close(embedding @ weight[[0, 2]].T, expected, atol=1e-4, rtol=1e-4)
    assert not weight[1].any()
