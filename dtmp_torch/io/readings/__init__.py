"""What hardware gives and takes: tables of readings, snapshots and the patterns to display."""
