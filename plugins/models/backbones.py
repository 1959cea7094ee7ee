"""The pretrained networks that `student.model: auto` chooses from."""

from stillroom.core.contracts.model import Backbone

BACKBONES = {
    # With ReLU6 and no squeeze-and-excitation, the first two lose little in int8 and run on any mobile runtime.
    "efficientnet-lite0": Backbone("timm:tf_efficientnet_lite0.in1k", "Apache-2.0", download_mb=19, merit=100),
    "mobilenet-v2": Backbone("timm:mobilenetv2_100.ra_in1k", "Apache-2.0", download_mb=14, merit=95),
    "mobilenet-v3-small": Backbone("timm:mobilenetv3_small_100.lamb_in1k", "Apache-2.0", download_mb=10, merit=85),
    "mobilenet-v2-half": Backbone("timm:mobilenetv2_050.lamb_in1k", "Apache-2.0", download_mb=8, merit=80),
    # Over three times the size and the work of the first, for no better scores.
    "resnet18": Backbone("timm:resnet18.a1_in1k", "Apache-2.0", download_mb=47, merit=50),
}
