"""The `plan` stage: every default and every `auto`, resolved into one frozen config."""
