# A diffusion head generates the teacher's embedding for the teacher's classifier. It needs no labels.
sources:
  gendd: {weight: 1, keep_warm_up: true, max_width: 256}
phases:
  - {name: warm-up, share: 1}
  - {name: diffusion, share: 9}
