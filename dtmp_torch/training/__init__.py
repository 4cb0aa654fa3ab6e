"""Training the networks: on pictures, or end to end through the solver."""
