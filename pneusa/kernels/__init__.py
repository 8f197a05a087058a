"""Machine code for transforms, matrix products and fused arithmetic, compiled by LLVM."""
