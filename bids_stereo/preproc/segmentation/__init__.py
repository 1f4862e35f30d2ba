"""From a T1-weighted image to tissues and hemispheres, and the vote among segmentations."""
