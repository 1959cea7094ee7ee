"""Settings, contracts, data, networks and the training loop. Private: import from `stillroom.plugin`."""
