"""Class names as a zero-shot head, from the text tower of a SigLIP or CLIP model of the transformers library."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from stillroom.core.compute.devices import native_half
from stillroom.core.errors import StillroomError, some
from stillroom.core.models.onnx_export import quiet

TEXT_PADDING = {"siglip": "max_length", "clip": "longest"}
"""By model type. SigLIP reads its answer at the last place, and learnt with every text padded in full and no mask."""
_BATCH = 32


@torch.no_grad()
def name_weights(name: str, revision: str | None, prompts: Sequence[Sequence[str]], embeddings: Tensor) -> Tensor:
    """A class's row is the mean direction of its prompts.

    The model compares by cosine. A linear head cannot, so the images' mean length stands in for that of each.
    """
    try:
        with quiet():
            model, tokenizer = _without_vision_layers(name, revision)
    except (OSError, ValueError, ImportError) as error:
        raise StillroomError(f"teacher.model: the text tower of {name} did not load: {error!s:.400}") from None
    projection = getattr(model, "visual_projection", None)
    matrix = torch.eye(embeddings.shape[1]) if projection is None else projection.weight.float()
    # SigLIP 2 learnt from lower case, and not all of its tokenizers see to that.
    texts = [text.lower() for each in prompts for text in each]
    owners = torch.tensor([number for number, each in enumerate(prompts) for _ in each])
    padding, length = TEXT_PADDING[model.config.model_type], model.config.text_config.max_position_embeddings
    sums = torch.zeros(len(prompts), len(matrix))
    for start in range(0, len(texts), _BATCH):
        batch = slice(start, start + _BATCH)
        tokens = tokenizer(texts[batch], padding=padding, truncation=True, max_length=length, return_tensors="pt")
        mask = tokens["attention_mask"] if padding == "longest" else None
        found = model.get_text_features(input_ids=tokens["input_ids"], attention_mask=mask)
        pooled = found if isinstance(found, Tensor) else found.pooler_output
        sums.index_add_(0, owners[batch], F.normalize(pooled.float()))
    return F.normalize(sums) @ matrix * model.logit_scale.float().exp() / (embeddings @ matrix.T).norm(dim=1).mean()


def _without_vision_layers(name: str, revision: str | None) -> tuple[Any, Any]:
    """The model and its tokenizer. The text tower's own class would lack the logit scale."""
    import transformers

    source = {"revision": revision, "trust_remote_code": False}
    config = transformers.AutoConfig.from_pretrained(name, **source)
    config.vision_config.num_hidden_layers = 0
    dtype = native_half(torch.device("cpu")) or torch.float32
    model, report = transformers.AutoModel.from_pretrained(
        name, config=config, dtype=dtype, weights_only=True, output_loading_info=True, **source
    )
    if missing := sorted(key for key in report["missing_keys"] if not key.startswith("vision")):
        raise ValueError(f"its weights lack {some(missing, 3)}.")
    return model.eval(), transformers.AutoTokenizer.from_pretrained(name, **source)
