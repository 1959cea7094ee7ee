"""The built-in exporters."""

from stillroom.core.contracts.exporter import Exporter
from stillroom.core.contracts.hooks import hookimpl
from stillroom.plugins.exporters.standard import Onnx, Program, Weights


@hookimpl(trylast=True)
def stillroom_exporters() -> dict[str, type[Exporter]]:
    return {kind.file: kind for kind in (Weights, Program, Onnx)}
