"""Every long loop, as an operation on arrays.

`plain` defines each operation in plain JAX. `cpu` and `cuda` hold quicker kernels for CPUs and for
GPUs, and `dispatch` chooses among the three when a program is lowered.
"""
