# Few boxes, of classes that no teacher knows: 20 labelled images of blood cells.
seed: 0
data: {source: data/bccd, labeled_images: 20}
teacher: {model: auto}
student: {model: "timm:tf_efficientnet_lite0", weights: data/tf_efficientnet_lite0.safetensors}
runtime: {minutes: 20}
