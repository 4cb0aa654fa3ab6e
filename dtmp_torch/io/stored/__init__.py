"""Our own versioned file formats."""
