"""GenDD: a diffusion head generates the teacher's embedding from the student's."""
