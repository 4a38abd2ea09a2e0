"""The only writer of the Deconvolve dock's model. It follows the viewer and serves the widgets."""
