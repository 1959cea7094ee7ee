"""What each stage of the pipeline computes, and what its result depends on."""
