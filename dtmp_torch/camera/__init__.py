"""Where a camera points, and what state it is in. It knows pictures, and no background model."""
