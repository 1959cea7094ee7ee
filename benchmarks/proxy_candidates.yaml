# Recipes of the kinds that a search meets: built-in, retuned, and with a distiller on top.
- logit-standardization
- name: logit-standardization + map
  base: logit-standardization
  sources: {distiller: {weight: 10, input: map, transforms: [batchnorm], distance: l2}}
- name: logit-standardization + strong map
  base: logit-standardization
  sources: {distiller: {weight: 40, input: map, transforms: [batchnorm], distance: l2}}
- name: logit-standardization + embedding
  base: logit-standardization
  sources: {distiller: {weight: 10, input: embedding, distance: correlation}}
- name: logit-standardization, tripled
  base: logit-standardization
  sources: {logit-standardization: 27}
- alone
- hinton
- crd
- semckd
- dkd
- name: labels + map
  sources: {cross-entropy: 1, distiller: {weight: 50, input: map, transforms: [norm_C], distance: cosine}}
- name: labels + logit correlation
  sources: {cross-entropy: 0.1, distiller: {weight: 10, input: logits, distance: pearson}}
- name: hinton at temperature 1
  base: hinton
  sources: {hinton: {temperature: 1}}
