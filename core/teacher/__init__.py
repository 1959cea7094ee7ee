"""The teacher: its preparation, its int8 form and the cache of its outputs."""
