"""What is in front of the camera: the background, the mask and the camera's pose."""
