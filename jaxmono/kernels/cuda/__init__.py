"""The back end for NVIDIA's GPUs: kernels in CUDA C++, which an emulator also runs on a CPU.

Each method has a Python file that is named as in `plain`, and `.cu` files with its kernels.
`backend` decides whether they run, `calls` puts their launches into a program, `compilers` turns
their source into code, and `launch.cc` launches that while the program runs.
"""
