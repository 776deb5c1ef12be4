"""Plants, storage, load and the network."""
