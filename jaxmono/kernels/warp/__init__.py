"""The back end for GPUs: kernels in NVIDIA's Warp, which run on a CPU too.

`backend` decides whether they run, `calls` is all that knows how to call them, and each method has
a file that is named as in `plain`. No thread reads what another writes in the same launch,
so their order cannot matter.

Kernels never write `low, high = first, last`, which Warp takes to make `low` another name for
`first`. Only values that are computed on the spot may be assigned together.
"""
