"""Plants, controllers, frequency grids and interaction measures."""
