"""Operations on plain arrays, and all that jaxmono knows of platforms, threads and sharding.

`plain` defines each operation in plain JAX. `native` and `cuda` hold quicker kernels for CPUs
and for GPUs, and `runtime` chooses among the three when a program is lowered.
"""
