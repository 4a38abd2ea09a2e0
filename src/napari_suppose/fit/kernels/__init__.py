"""The hot loops, in numba. They hold no GIL and allocate nothing: callers pass the work arrays.

Sources live on a *mesh* of nodes half a PSF sigma apart, so every constant here is the same for
every PSF. A cloud is a flat float32 array of (y, x) pairs in mesh coordinates. Mesh arrays are
indexed [y, x] and pixel arrays [x, y], which saves one transposition in every blur. Rows are
padded with zeros to a multiple of `simd.LANES`. A spectrum is an image with a single y.
"""
