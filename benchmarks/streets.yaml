# CamVid's street scenes, with only 20 of their masks.
seed: 0
data: {source: data/camvid, ignore_index: 11, labeled_images: 20}
teacher: {model: auto}
student: {model: "timm:tf_efficientnet_lite0", weights: data/tf_efficientnet_lite0.safetensors}
runtime: {minutes: 20}
