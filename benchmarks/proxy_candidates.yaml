# Recipes of the kinds that a search meets: built-in, retuned, and with a distiller on top.
- alone
- hinton
- logit-standardization
- dkd
- crd
- semckd
- name: crd with the paper's weights
  sources: {cross-entropy: 1, hinton: 1, crd: 0.8}
- name: hinton weighted 3
  sources: {cross-entropy: 0.3, hinton: 3}
- name: logit-standardization, tripled
  base: logit-standardization
  sources: {logit-standardization: 27}
- name: logit-standardization + map
  base: logit-standardization
  sources: {distiller: {weight: 10, input: map, transforms: [batchnorm], distance: l2}}
- name: logit-standardization + strong map
  base: logit-standardization
  sources: {distiller: {weight: 40, input: map, transforms: [batchnorm], distance: l2}}
- name: logit-standardization + embedding
  base: logit-standardization
  sources: {distiller: {weight: 10, input: embedding, distance: correlation}}
