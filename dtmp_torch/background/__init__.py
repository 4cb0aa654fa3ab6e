"""What is in front of the camera: the background, the mask, the camera's pose and objects."""
