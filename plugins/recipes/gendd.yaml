# A diffusion head generates the teacher's embedding for the teacher's classifier. It needs no labels.
sources:
  gendd: 1
phases:
  - {name: warm-up, share: 1}
  - {name: diffusion, share: 2}
