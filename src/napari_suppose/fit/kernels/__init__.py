"""The hot loops, in numba. They hold no GIL, so tiles can be fitted in threads."""
