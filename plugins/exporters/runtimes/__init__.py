"""A file for each runtime. A target's folder carries a copy for its `predict.py`, so they import no Stillroom."""
