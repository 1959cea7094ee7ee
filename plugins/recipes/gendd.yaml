# A diffusion head generates the teacher's embedding for the teacher's classifier. It needs no labels.
sources:
  gendd: {weight: 1, skip: true, width: 64, repeats: 1, mixup: false, keep_warm_up: true, denoising_weight: 4}
