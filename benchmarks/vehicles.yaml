# Boxes around five kinds of vehicle, of which DETR knows four. Add data.labeled_images: 0 for no boxes at all.
seed: 0
data: {source: data/vehicles}
teacher: {model: "transformers:facebook/detr-resnet-50", finetune: true}
student: {model: "timm:tf_efficientnet_lite0", weights: data/tf_efficientnet_lite0.safetensors}
runtime: {minutes: 20}
