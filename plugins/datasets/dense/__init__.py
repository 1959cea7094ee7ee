"""From what the formats say to checked boxes and masks."""
