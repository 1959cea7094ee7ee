"""A classifier on a frozen encoder's embeddings, from class names, any number of labels, and unlabelled images."""
