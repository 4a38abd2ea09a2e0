"""What a user has set up and what came of it, for the docks and the command alike.

Nothing here knows napari or Qt. `plan` and `psf_choice` turn choices into fits, `model` holds the
regions and results of an open image, and `outputs` writes them to files.
"""
