# Phone photographs of 81 shop products. Add data.labeled_per_class: 5, or 0, for few labels or none.
seed: 0
data: {source: data/grocery}
teacher: {model: auto}
student: {model: "timm:tf_efficientnet_lite0", weights: data/tf_efficientnet_lite0.safetensors}
runtime: {minutes: 20}
