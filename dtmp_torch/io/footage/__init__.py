"""Frames in and out: video files, pictures and arrays."""
