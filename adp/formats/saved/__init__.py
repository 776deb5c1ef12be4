"""Our own files: policies, checkpoints and the parts of a sweep."""
