"""Jiang et al. 2024: teacher-free distillation from a free-form target that an agent tunes."""
