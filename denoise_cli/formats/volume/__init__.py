"""The formats of research volumes: a header with an affine, then the voxels with x fastest."""
