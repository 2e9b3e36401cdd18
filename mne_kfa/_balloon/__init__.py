"""The Buxton-Friston Balloon model: blood flow, volume and their parameters."""
