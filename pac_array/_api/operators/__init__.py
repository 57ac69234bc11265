"""The linear operators of a prepared filter: forward, adjoint, inverse and streaming."""
