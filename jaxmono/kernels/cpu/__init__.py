"""The back end for CPUs: kernels in C++, and what builds, loads and calls them."""
