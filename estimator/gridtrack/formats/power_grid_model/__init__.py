"""power-grid-model input data."""
