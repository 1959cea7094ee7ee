"""`stillroom review`: what to label next and which labels look wrong, as two tables and a page."""
