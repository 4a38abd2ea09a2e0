"""Where things are: named axes, voxel sizes, regions and outlines."""
