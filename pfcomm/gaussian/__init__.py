"""Complex distributions, lazy affine values and Kalman beliefs."""
