"""What the detector adds to the light: noise, and pixels that measure none."""
