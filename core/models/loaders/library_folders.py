"""Folders that timm and transformers save."""

from dataclasses import replace
from pathlib import Path

from stillroom.core.models.architecture import architecture
from stillroom.core.models.loaders.checkpoints import load_from_factory
from stillroom.core.models.loaders.metadata import metadata_beside
from stillroom.core.models.network import Network
from stillroom.core.models.source import ModelSource


def load_timm_folder(source: ModelSource) -> Network:
    folder, (settings, _) = Path(source.settings.weights or ""), architecture(source.settings)
    file = next((file for name in ("*.safetensors", "*.bin") for file in sorted(folder.glob(name))), folder / "model")
    metadata = metadata_beside(file)
    stated = {key: getattr(settings, key) or getattr(metadata, key) for key in ("mean", "std", "size")}
    network = load_from_factory(replace(source, settings=settings).with_settings(**stated, weights=file))
    network.info.names = metadata.names or network.info.names
    return network


def load_transformers_folder(source: ModelSource) -> Network:
    folder, where = source.settings.weights, source.where
    network = load_from_factory(source.with_settings(model=f"transformers:{folder}", weights=None, pretrained=True))
    if not source.will_train and "normalisation" in network.info.guessed:
        network.info.warnings += (
            f"{where}: {folder} has no image processor, so its normalisation is a guess. Save the processor there, "
            f"or set {where}.mean and {where}.std.",
        )
    return network
