# Labels only, softened evenly: the control for teacher-free methods.
sources:
  cross-entropy: {smoothing: 0.1}
