"""Compiled inner loops, and the SIMD arithmetic that they are written in."""
