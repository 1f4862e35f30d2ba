"""Population receptive fields, in degrees from fixation: x rightwards and y upwards."""
