"""The `simd` engine: butterflies traced into vectorised, threaded machine code for the CPU."""
