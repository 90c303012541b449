"""The mapping methods: one a module or folder, all with the shape of `base`."""
