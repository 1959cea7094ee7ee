"""Class names as a zero-shot head, from the text tower of a SigLIP or CLIP model of the transformers library."""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from stillroom.core.compute.devices import native_half
from stillroom.core.errors import StillroomError, some
from stillroom.core.models.onnx_export import quiet
from stillroom.plugins.models import hub

TEXT_PADDING = {"siglip": "max_length", "clip": "longest"}
"""By model type. SigLIP reads its answer at the last place, and learnt with every text padded in full and no mask."""
_BATCH = 32
_OPENING = "a photo of "


@torch.no_grad()
def name_weights(name: str, revision: str | None, prompts: Sequence[Sequence[str]], embeddings: Tensor) -> Tensor:
    """A class's row is the mean direction of those of its prompts that the model can read.

    The model compares by cosine. A linear head cannot, so the images' mean length stands in for that of each.
    """
    folder = hub.with_tokenizer(name, revision)
    changed = max(path.stat().st_mtime_ns for path in folder.iterdir())
    try:
        directions, matrix, scale = _directions(folder, changed, tuple(map(tuple, prompts)))
    except (OSError, ValueError, ImportError) as error:
        raise StillroomError(f"teacher.model: the text tower of {name} did not load: {error!s:.400}") from None
    matrix = torch.eye(embeddings.shape[1]) if matrix is None else matrix
    return directions @ matrix * scale / (embeddings @ matrix.T).norm(dim=1).mean()


@lru_cache(1)
def _directions(folder: Path, changed: int, prompts: Sequence[Sequence[str]]) -> tuple[Tensor, Tensor | None, float]:
    """Each class's direction, the projection of image embeddings if there is one, and the logits' scale.

    A run asks before the teacher's pass and again after it. `changed` is the time of the folder's newest file.
    """
    with quiet():
        model, tokenizer = _without_vision_layers(folder)
    # SigLIP 2 learnt from lower case, and not all of its tokenizers see to that.
    pairs = [(number, text.lower()) for number, each in enumerate(prompts) for text in each]
    pairs = [(number, text) for number, text in pairs if _is_readable(tokenizer, text)]
    config, projection = model.config.text_config, getattr(model, "visual_projection", None)
    padding, length = TEXT_PADDING[model.config.model_type], config.max_position_embeddings
    width = model.config.vision_config.hidden_size if projection is None else len(projection.weight)
    sums = torch.zeros(len(prompts), width)
    for start in range(0, len(pairs), _BATCH):
        owners, texts = zip(*pairs[start : start + _BATCH], strict=True)
        tokens = tokenizer(list(texts), padding=padding, truncation=True, max_length=length, return_tensors="pt")
        mask = tokens["attention_mask"] if padding == "longest" else None
        found = model.get_text_features(input_ids=tokens["input_ids"], attention_mask=mask)
        pooled = found if isinstance(found, Tensor) else found.pooler_output
        sums.index_add_(0, torch.tensor(owners), F.normalize(pooled.float()))
    matrix = None if projection is None else projection.weight.detach().float()
    return F.normalize(sums), matrix, float(model.logit_scale.float().exp())


def _is_readable(tokenizer: Any, text: str) -> bool:
    """Whether the tokenizer has pieces for most of the text's letters.

    For a script that it has not learnt it gives its unknown token, or spells each letter out in bytes.
    """
    read = unread = 0
    for word in text.removeprefix(_OPENING).rstrip(".").split():
        ids = tokenizer(word, add_special_tokens=False)["input_ids"]
        known = tokenizer.decode(ids, skip_special_tokens=True)
        if (tokenizer.unk_token_id in ids and 2 * len(known) < len(word)) or len(ids) > len(word) + 1:
            unread += len(word)
        elif ids:
            read += len(word)
    return read > unread


def _without_vision_layers(folder: Path) -> tuple[Any, Any]:
    """The model and its tokenizer. The text tower's own class would lack the logit scale."""
    import transformers

    source = {"trust_remote_code": False, "local_files_only": True}
    config = transformers.AutoConfig.from_pretrained(folder, **source)
    config.vision_config.num_hidden_layers = 0
    dtype = native_half(torch.device("cpu")) or torch.float32
    model, report = transformers.AutoModel.from_pretrained(
        folder, config=config, dtype=dtype, weights_only=True, output_loading_info=True, **source
    )
    if missing := sorted(key for key in report["missing_keys"] if not key.startswith("vision")):
        raise ValueError(f"its weights lack {some(missing, 3)}.")
    return model.eval(), transformers.AutoTokenizer.from_pretrained(folder, **source)
