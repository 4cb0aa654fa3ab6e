"""Footage, a detector's readings and the stored formats. It knows arrays and headers, and no method."""
