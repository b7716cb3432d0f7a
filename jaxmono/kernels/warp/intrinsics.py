"""The few functions that Warp's language cannot express, each as a line or two of C++.

A function that is declared several times is overloaded on its arguments' types.
"""

import warp as wp


def _on_card(expression: str, elsewhere: str) -> str:
    return f"\n#ifdef __CUDA_ARCH__\n{expression};\n#else\n{elsewhere};\n#endif\n"


def _approximate(instruction: str, operand: str) -> str:
    """A card's own instruction for float32, which is within two units in the last place."""
    return (
        f'float y; asm("{instruction}.approx.ftz.f32 %0, %1;" : "=f"(y) : "f"({operand})); return y'
    )


# Warp's arrays have strides that are known only at run time, and an index may count from the end.
# That costs nine instructions a load. This view has a fixed stride and, but for debugging, a length
# of 0 that folds the second case away. So take lengths from the whole array.
_VIEW = """
char* first = (char*)a.data + size_t(stream) * a.strides[0];
auto aligned = (decltype(a.data))__builtin_assume_aligned(first, sizeof(*a.data) < 16 ? 4 : 16);
#ifdef NDEBUG
return {aligned, 0};
#else
return {aligned, a.shape[1]};
#endif
"""

for _item in (int, wp.float32, wp.float64, wp.vec4i, wp.vec4f, wp.vec4d):

    @wp.func_native(_VIEW)
    def own(a: wp.array2d(dtype=_item), stream: int) -> wp.array(dtype=_item):
        """One stream's part of an array."""


for _real, _fma, _exp, _root, _inverse in (
    (
        wp.float32,
        "fmaf",
        _approximate("ex2", "x * 1.44269504f"),
        _approximate("sqrt", "x"),
        _approximate("rcp", "x"),
    ),
    (wp.float64, "fma", "return wp::exp(x)", "return wp::sqrt(x)", "return 1 / x"),
):

    @wp.func_native(_on_card(f"return ::{_fma}(a, b, c)", f"return __builtin_{_fma}(a, b, c)"))
    def fma(a: _real, b: _real, c: _real) -> _real:
        """a * b + c with one rounding."""

    # The exact functions branch to slow paths, which stops a thread from overlapping its work.
    @wp.func_native(_on_card(_exp, "return wp::exp(x)"))
    def quick_exp(x: _real) -> _real: ...

    @wp.func_native(_on_card(_root, "return wp::sqrt(x)"))
    def quick_sqrt(x: _real) -> _real: ...

    @wp.func_native(_on_card(_inverse, "return 1 / x"))
    def quick_inverse(x: _real) -> _real: ...
