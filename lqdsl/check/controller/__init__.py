"""What a controller's claims rest on: the motion, the conditions, the tube, and the check of a step."""
