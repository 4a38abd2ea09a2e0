"""The widgets of the Deconvolve dock. They show the model and send requests to the controller."""
