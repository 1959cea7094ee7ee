"""The built-in exporters. Each imports its converter only when it runs."""

from stillroom.core.contracts.exporter import Exporter
from stillroom.core.contracts.hooks import hookimpl
from stillroom.plugins.exporters.coreml import CoreML
from stillroom.plugins.exporters.executorch import ExecuTorch
from stillroom.plugins.exporters.litert import LiteRT
from stillroom.plugins.exporters.ncnn import Ncnn
from stillroom.plugins.exporters.onnx import Onnx
from stillroom.plugins.exporters.openvino import OpenVINO
from stillroom.plugins.exporters.web import Web


@hookimpl
def stillroom_exporters() -> dict[str, type[Exporter]]:
    return {
        "coreml": CoreML,
        "executorch": ExecuTorch,
        "litert": LiteRT,
        "ncnn": Ncnn,
        "onnx": Onnx,
        "openvino": OpenVINO,
        "web": Web,
    }
