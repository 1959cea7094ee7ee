"""Making a student out of its teacher."""
