"""The local implicit filter: implicit sampling point by point, in the span of an ensemble."""
