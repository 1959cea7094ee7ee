"""Running a search strategy within its budget."""
