"""Running a model's stages, and recording what they gave."""
