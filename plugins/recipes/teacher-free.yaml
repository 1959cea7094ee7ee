# A free-form target in place of a teacher, tuned each epoch by an agent. It goes with the `mrs` strategy.
sources:
  cross-entropy: 0.4
  teacher-free: {weight: 0.6, temperature: 20, softening: log-probabilities}
