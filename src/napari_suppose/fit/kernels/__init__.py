"""The hot loops, in numba. They hold no GIL, so tiles can be fitted in threads.

Those that work on grids take three axes. A plane or a spectrum is given leading axes of length 1.
"""
