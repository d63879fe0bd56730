"""Most steps repeat the same tensor operations. Record them once, then replay or compile them."""
