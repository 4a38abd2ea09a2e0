"""What a user has set up and what came of it, for the docks and the command alike.

Nothing here knows napari or Qt. `plan` and `psf_choice` turn choices into fits, `document` and
`session` hold the open images with their regions and results, and `outputs` and `tables` write
them to files.
"""
