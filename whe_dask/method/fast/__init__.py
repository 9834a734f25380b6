"""What only makes the method quick: compiled loops, transforms, SIMD."""
