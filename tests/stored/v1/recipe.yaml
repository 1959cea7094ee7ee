version: 1
name: teacher-free
sources:
  cross-entropy: {}
  teacher-free:
    weight: 0.6
    temperature: 20
