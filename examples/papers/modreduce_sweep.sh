#!/usr/bin/env bash
# Runs the paper's 15 pairs, each teacher once. Arguments go to Stillroom; COMMAND=check only tries the pairs.
set -eu
while read -r teacher student rate; do
  out=(--out "artifacts/$teacher-$student")
  [ "${COMMAND:-run}" = check ] && out=()
  stillroom "${COMMAND:-run}" -p "$(dirname "$0")/modreduce.yaml" "${out[@]}" \
    -s "teacher.model=$teacher" -s "student.model=$student" -s "train.lr=$rate" "$@" < /dev/null
done <<PAIRS
wrn_40_2 wrn_16_2 0.05
wrn_40_2 wrn_40_1 0.05
resnet110 resnet20 0.05
resnet110 resnet32 0.05
resnet56 resnet20 0.05
resnet32x4 resnet8x4 0.05
vgg13 vgg8 0.05
resnet32x4 ShuffleV1 0.01
resnet32x4 ShuffleV2 0.01
resnet32x4 vgg8 0.05
resnet32x4 vgg13 0.05
vgg13 ShuffleV2 0.01
vgg13 MobileNetV2 0.01
wrn_40_2 MobileNetV2 0.01
wrn_40_2 ShuffleV1 0.01
PAIRS
