"""Settings for the whole suite."""

import os

from hypothesis import HealthCheck, settings

# The suite must give the same verdict on every run, and on a machine of any speed.
settings.register_profile(
    "repeatable",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("repeatable")

# A user's own napari preferences must neither shape the tests nor be changed by them.
os.environ["NAPARI_CONFIG"] = ""
