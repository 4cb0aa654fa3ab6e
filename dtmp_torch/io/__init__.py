"""Videos, frame folders, CDnet folders and measurement files."""
