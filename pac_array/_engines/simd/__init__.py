"""The `simd` engine: the butterflies traced to vector code for this CPU, by llvmlite."""
